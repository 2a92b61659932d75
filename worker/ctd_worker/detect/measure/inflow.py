"""All that is flowing in one step: its slab, and the long flows that are still counted.

A stretch of calm steps is measured as their average step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, ratio, spans, sum_by
from ctd_worker.detect.measure.long_flows import Flowing
from ctd_worker.detect.measure.paths import NO_PATHS, KnownPaths, StreamPaths
from ctd_worker.detect.measure.traits import PORTS_UNKNOWN, KindColumns
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.quantities import Amounts, Rates
from ctd_worker.flows.records import Addresses
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine, distinct, pack_keys, run_starts
from ctd_worker.steps.kinds import NO_SERVICE, Kinds, make_kinds, split_kinds
from ctd_worker.steps.shedding import counts_before
from ctd_worker.steps.slab import Slab

SAMPLES_OF_A_CONNECTION = 3.0
"""So many sampled packets between the same ports show a real connection, which forged sources lack."""


@dataclass(frozen=True)
class Inflow:
    """n streams to h hosts, ordered by host and then by source.

    A stream is what one source sends to one host in one kind of traffic: a row of the slab. Streams that are
    not watched stay, with no amounts, because they show what a watched host sent. `Streams` is a selection
    of them, and explains the columns.
    """

    step: int
    """The latest, in a stretch."""
    steps: int
    """How many steps it is the average of."""
    seconds: float
    """The length of one step."""
    rows: layout.Rows
    hosts: Indices
    host_bounds: Indices
    """(h + 1,): where each host's streams begin."""
    host_addresses: Addresses
    host_keys: Keys
    source_keys: Keys
    pair_keys: Keys
    kind: KindColumns
    watched: Mask
    scale: Floats
    amounts: Amounts
    sampling: Floats
    samples: Floats
    lasted: Indices
    age: Indices
    fresh: Mask
    weight: Floats
    paths: StreamPaths
    expected: Mask
    """Of a false alarm's kinds and senders. It is watched only while it is more than expected."""
    in_own_warmup: Mask
    """A change of settings has brought it into view, and it began before its past was known."""
    new_to_the_week: Mask
    """It has been in view for less than a day."""

    def __len__(self) -> int:
        return len(self.hosts)

    @cached_property
    def rates(self) -> Rates:
        packets, bits = self.amounts.packets / self.seconds, self.amounts.bytes * 8 / self.seconds
        smallest, largest = layout.unpack_sizes(self.rows)
        mean_squared_size = ratio(bits / 8, packets) ** 2 + (largest - smallest) ** 2 / 12
        # Each sampled packet adds this much uncertainty to the rate. An unsampled count is exact.
        grain = (self.sampling - 1) / (np.maximum(self.lasted, 1) * self.seconds)
        return Rates.of(
            packets=packets,
            bits=bits,
            connections=self.amounts.connections / self.seconds,
            squared_sizes=packets * mean_squared_size,
            variance=packets * grain * self.weight + self.shedding_variance,
        )

    @cached_property
    def shedding_variance(self) -> Floats:
        """The variance of each stream's packets a second that comes from standing for dropped streams."""
        estimated = self.amounts.packets
        added = np.maximum(estimated - Amounts(layout.counts(self.rows).T).packets, 0)
        variance: Floats = estimated * added / self.seconds**2
        return variance

    @cached_property
    def first_of_pair(self) -> Mask:
        """Marks one stream for each pair of source and host."""
        return run_starts(self.pair_keys)

    @cached_property
    def source_share(self) -> Floats:
        pairs = self.first_of_pair.cumsum() - 1
        share: Floats = (
            self.scale * self.watched * self.weight / np.maximum(np.bincount(pairs, self.weight)[pairs], 1)
        )
        return share

    @cached_property
    def one_connection(self) -> Mask:
        return layout.has_one_connection(self.rows)

    @cached_property
    def seen_often(self) -> Mask:
        return self.samples * np.maximum(self.lasted, 1) >= SAMPLES_OF_A_CONNECTION

    def by_host(self, values: NDArray[Any]) -> Floats:
        """A value of each stream, summed for each host."""
        return sum_by(self.hosts, values, len(self.host_keys))

    def hosts_in(self, network: Network) -> Indices:
        if network not in self._hosts_found:
            self._hosts_found[network] = self._find_hosts(network)
        return self._hosts_found[network]

    @cached_property
    def _hosts_found(self) -> dict[Network, Indices]:
        """Each stage asks for the hosts of every open incident."""
        return {}

    def _find_hosts(self, network: Network) -> Indices:
        if not network.is_host:
            return np.flatnonzero(network.contains(self.host_addresses))
        [key] = address_keys(network.address)
        return np.arange(self.host_keys.searchsorted(key), self.host_keys.searchsorted(key, "right"))

    def places_of(self, hosts: Indices) -> Indices:
        """The positions of the watched streams to these hosts."""
        places = spans(self.host_bounds[hosts], self.host_bounds[hosts + 1])
        return places[self.watched[places]]

    def unwatched_places_of(self, hosts: Indices) -> Indices:
        """With expected traffic that has grown too large, which is wanted all the same."""
        places = spans(self.host_bounds[hosts], self.host_bounds[hosts + 1])
        return places[~self.watched[places] | self.expected[places]]


def read_inflow(
    slabs: Sequence[Slab], flowing: Flowing, policy: Policy, seconds: float, paths: KnownPaths = NO_PATHS
) -> Inflow:
    """`slabs` are merged, and only one by itself may have shed. `seconds` is the length of a step."""
    (rows, ended, weights), slab = flowing, slabs[-1]
    destinations, sources = address_keys(rows[:, layout.DST]), address_keys(rows[:, layout.SRC])
    pairs = combine(sources, destinations)
    order: Indices | slice = slice(None)
    if len(rows) > len(slab):
        _, host_of_row = distinct(destinations, nearly_sorted=True)
        order = pack_keys(host_of_row, pairs).argsort(kind="stable")
        rows, ended, weights = layout.take(rows, order), ended[order], weights[order]
        destinations, sources, pairs = destinations[order], sources[order], pairs[order]
    counted = Amounts(layout.counts(rows).T)
    scale, amounts = np.ones(len(rows)), counted
    if slab.shed:
        running = layout.counts(flowing.rows[len(slab) :])
        scale = np.append(slab.shedding.scales, np.ones(len(running)))[order]
        amounts = Amounts(np.concatenate([counts_before(slab.rows, slab.shedding), running]).T)[order]
    if len(slabs) > 1:
        amounts = amounts * weights
        amounts.record_packets, amounts.record_bytes = counted.record_packets, counted.record_bytes
    first_of_host = run_starts(destinations)
    starts, hosts = first_of_host.nonzero()[0], first_of_host.cumsum() - 1
    addresses = layout.take(rows[:, layout.DST], starts)
    watched = policy.watches(addresses, hosts, rows[:, layout.SRC])
    lasted, sampling = layout.unpack_timing(rows)
    none = np.zeros(len(rows), bool)
    return Inflow(
        step=slab.step,
        steps=len(slabs),
        seconds=seconds,
        rows=rows,
        hosts=hosts,
        host_bounds=np.append(starts, len(rows)),
        host_addresses=addresses,
        host_keys=destinations[starts],
        source_keys=sources,
        pair_keys=pairs,
        kind=KindColumns(_read_kinds(rows)),
        watched=watched,
        scale=scale,
        amounts=amounts if watched.all() else amounts * watched,
        sampling=sampling.astype(np.float64),
        samples=counted.packets / sampling,
        lasted=lasted.astype(np.intp),
        age=slab.step - ended,
        fresh=ended >= slabs[0].step,
        weight=weights,
        paths=StreamPaths(paths, rows, ended),
        expected=none,
        in_own_warmup=none,
        new_to_the_week=none,
    )


def _read_kinds(rows: layout.Rows) -> Kinds:
    """Where no record of a step has a port, ports of 0 mean that they are unknown, and not fragments."""
    _, _, destination_ports, _ = layout.unpack_service(rows)
    kinds = layout.unpack_kinds(rows)
    if np.count_nonzero(destination_ports):
        return kinds
    parts = split_kinds(kinds)
    portless: Kinds = make_kinds(parts.protocol, NO_SERVICE, PORTS_UNKNOWN, parts.shape)
    return portless
