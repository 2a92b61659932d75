"""The possible victims of a step: its hosts, and the prefixes that hold them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.networks import Network, is_ipv4, netmasks
from ctd_worker.detect.quantities import SourceCounts
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine, distinct

FEWEST_HOSTS_OF_A_CARPET = 7
"""An attack on fewer hosts is reported as an attack on each of them."""
OWN_ATTACK_SHARE = 0.15
"""A host that takes more than this share of a prefix's surplus in one kind is attacked by itself."""
WIDENINGS = NARROWEST, _, WIDEST = 1, 2, 3
"""A host has the widening 0, and its three prefixes have these."""


class Family(NamedTuple):
    """The targets of IPv4 or of IPv6. An IPv4 prefix length counts the 96 bits that map it into IPv6."""

    lengths: tuple[int, ...]
    """The prefix length at each widening."""
    crowd_widening: int
    """That of the one prefix whose sources are counted: the /24, or the /48."""


IPV4, IPV6 = Family((128, 120, 116, 112), 1), Family((128, 64, 56, 48), 3)


def family_of(network: Network) -> Family:
    return IPV4 if network.is_ipv4 else IPV6


class Target(NamedTuple):
    """One host or prefix in one step."""

    number: int
    """Its position in `Targets`."""
    network: Network
    widening: int

    @property
    def is_host(self) -> bool:
        return not self.widening


@dataclass(frozen=True, slots=True)
class Targets:
    """t targets: the h hosts in the inflow's order, and then the prefixes."""

    keys: Keys
    addresses: Addresses
    """An address in each."""
    widenings: Indices
    prefixes: dict[int, Indices]
    """By widening, the target that holds each host. Empty where the hosts are too few for a carpet."""
    crowd_prefixes: Indices
    """Each host's /24 or /48; empty without `prefixes`."""

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, number: int) -> Target:
        host, widening = Network.host(self.addresses[number]), int(self.widenings[number])
        return Target(number, host.widened(family_of(host).lengths[widening]), widening)

    def lengths(self) -> Indices:
        """Each target's prefix length."""
        ipv4, ipv6 = (np.array(family.lengths)[self.widenings] for family in (IPV4, IPV6))
        return np.where(is_ipv4(self.addresses), ipv4, ipv6)

    def hosts_of(self, target: Target) -> Indices:
        if target.is_host:
            return np.array([target.number])
        return np.flatnonzero(self.prefixes[target.widening] == target.number)

    def holding_only(self, hosts: Mask) -> Mask:
        """The targets that hold no host but the marked ones."""
        marked = np.full(len(self), hosts.any())
        if hosts.any():
            marked[: len(hosts)] = hosts
            for prefix_of_host in self.prefixes.values():
                marked[prefix_of_host[~hosts]] = False
        return marked

    def hosts_within(self, targets: Mask, count: int) -> Mask:
        """Which of the `count` hosts lie in a marked target."""
        marked: Mask = np.any([targets[:count], *(targets[each] for each in self.prefixes.values())], 0)
        return marked

    def with_crowd_prefixes(self, by_host: SourceCounts) -> SourceCounts:
        """Counts for all targets: each /24 and /48 gets its hosts' sums, and other prefixes 0."""
        if not self.prefixes:
            return by_host
        totals = by_host.summed_by(self.crowd_prefixes, len(self))
        totals.lines[:, : len(by_host)] = by_host.lines
        return totals


def find_targets(inflow: Inflow) -> Targets:
    hosts, count = inflow.host_addresses, len(inflow.host_keys)
    if count < FEWEST_HOSTS_OF_A_CARPET:
        return Targets(inflow.host_keys, hosts, np.zeros(count, np.intp), {}, np.empty(0, np.intp))
    keys, addresses, widenings = [inflow.host_keys], [hosts], [np.zeros(count, np.intp)]
    ipv4, prefixes = is_ipv4(hosts), {}
    # Each width is found from one host of each target of the width before, which are far fewer.
    examples = target_of_host = np.arange(count)
    for widening in WIDENINGS:
        found, places = distinct(_prefix_keys(addresses[-1], ipv4[examples], widening))
        narrower, examples = examples, np.zeros(len(found), np.intp)
        np.maximum.at(examples, places, narrower)
        target_of_host = places[target_of_host]
        prefixes[widening] = target_of_host + sum(map(len, keys))
        keys.append(found)
        addresses.append(hosts[examples])
        widenings.append(np.full(len(found), widening))
    crowd_prefixes = np.where(ipv4, prefixes[IPV4.crowd_widening], prefixes[IPV6.crowd_widening])
    return Targets(
        np.concatenate(keys), np.concatenate(addresses), np.concatenate(widenings), prefixes, crowd_prefixes
    )


def _prefix_keys(addresses: Addresses, ipv4: Mask, widening: int) -> Keys:
    """Snapshots hold these keys, so their values must never change."""
    keys = address_keys(addresses & np.where(ipv4[:, None], _IPV4_MASKS[widening], _IPV6_MASKS[widening]))
    counts_crowds = np.where(ipv4, IPV4.crowd_widening, IPV6.crowd_widening) == widening
    return np.where(counts_crowds, ~keys, combine(keys, np.full(1, widening, np.uint64)))


_IPV4_MASKS, _IPV6_MASKS = netmasks(IPV4.lengths), netmasks(IPV6.lengths)
