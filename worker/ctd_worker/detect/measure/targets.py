"""The possible victims of a step: its hosts, and the prefixes that hold them."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.detect.arrays import Floats, sum_by
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.networks import Network, is_ipv4, netmasks
from ctd_worker.detect.thresholds import HOST_SHARE
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine, distinct

LENGTHS = np.array([[128, 64, 56, 48], [128, 120, 116, 112]])
"""The prefix length at each level, for IPv6 and for IPv4, whose /24, /20 and /16 lie 96 bits down."""
CROWD_LEVELS = np.array([3, 1])
"""The level at which the view `who` counts a prefix's sources: the /48, or the /24."""


@dataclass(frozen=True, slots=True)
class Targets:
    """t targets: the h hosts in the inflow's order, and then the prefixes."""

    keys: Keys
    addresses: Addresses
    """An address in each."""
    levels: Indices
    """0 for a host, and up to 3 for ever wider prefixes."""
    prefixes: Indices
    """(3, h): each host's prefixes, narrowest first; (0, h) where the hosts are too few for a carpet."""
    crowd_prefixes: Indices
    """(h,): each host's /24 or /48; empty without `prefixes`."""

    def __len__(self) -> int:
        return len(self.keys)

    def network(self, target: int) -> Network:
        host = Network.host(self.addresses[target])
        return host.widened(int(LENGTHS[int(host.is_ipv4), self.levels[target]]))

    def hosts_of(self, target: int) -> Indices:
        level = self.levels[target]
        return (self.prefixes[level - 1] == target).nonzero()[0] if level else np.array([target])

    def with_crowd_prefixes(self, by_host: Floats) -> Floats:
        """Shape (m, h) to (m, t): each /24 and /48 gets its hosts' sums, and other prefixes 0."""
        if not len(self.prefixes):
            return by_host
        totals = sum_by(self.crowd_prefixes, by_host, len(self))
        totals[:, : by_host.shape[1]] = by_host
        return totals


def find_targets(inflow: Inflow) -> Targets:
    hosts, count = inflow.host_addresses, len(inflow.host_keys)
    keys, levels = [inflow.host_keys], [np.zeros(count, np.intp)]
    if count * HOST_SHARE < 1:
        return Targets(keys[0], hosts, levels[0], np.empty((0, count), np.intp), np.empty(0, np.intp))
    # Each level is found from one host of each target of the level before, which are far fewer.
    addresses, prefixes, families = [hosts], [], is_ipv4(hosts).astype(np.intp)
    examples = owners = np.arange(count)
    for level in (1, 2, 3):
        family = families.take(examples)
        key = address_keys(addresses[-1] & _MASKS[:, level].take(family, axis=0))
        key = np.where(CROWD_LEVELS.take(family) == level, ~key, combine(key, np.full(1, level, np.uint64)))
        found, places = distinct(key)
        narrower, examples, owners = examples, np.zeros(len(found), np.intp), places.take(owners)
        np.maximum.at(examples, places, narrower)
        prefixes.append(owners + sum(map(len, keys)))
        keys.append(found)
        addresses.append(hosts[examples])
        levels.append(np.full(len(found), level))
    crowd_prefixes = np.where(families, *(prefixes[level - 1] for level in CROWD_LEVELS[::-1]))
    return Targets(
        np.concatenate(keys),
        np.concatenate(addresses),
        np.concatenate(levels),
        np.array(prefixes),
        crowd_prefixes,
    )


_MASKS = np.array([netmasks(lengths) for lengths in LENGTHS.tolist()])
