"""All that is flowing in one step: its slab, and the long flows that are still counted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, ratio, spans, sum_by
from ctd_worker.detect.measure.long_flows import LongFlows
from ctd_worker.detect.measure.traits import PORTS_UNKNOWN, traits_of
from ctd_worker.detect.networks import Network, Scope
from ctd_worker.detect.thresholds import CONNECTION_SAMPLES
from ctd_worker.flows.records import Addresses
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine, distinct, pack_keys, run_starts
from ctd_worker.steps.kinds import NO_SERVICE, Kinds, make_kinds, split_kinds
from ctd_worker.steps.slab import Slab, estimate_totals

ALL_PACKETS, ALL_BYTES, PACKETS, BYTES, CONNECTIONS = range(5)
"""The amounts of a row: those of its whole records, and then those of one step."""


@dataclass(frozen=True)
class Inflow:
    """n rows, each what one source sends to one of h hosts in one kind, ordered by host and then by source.

    Rows that are not watched stay, because they show what a watched host sent.
    """

    step: int
    seconds: float
    rows: layout.Rows
    hosts: Indices
    """(n,): each row's host."""
    bounds: Indices
    """(h + 1,): where each host's rows begin."""
    host_addresses: Addresses
    host_keys: Keys
    source_keys: Keys
    pair_keys: Keys
    kinds: Kinds
    traits: NDArray[np.uint8]
    watched: Mask
    scale: Floats
    """The rows that each stands for: more than 1 after shedding."""
    amounts: Floats
    """(5, n), scaled for sampling and shedding; 0 where not watched."""
    sampling: Floats
    samples: Floats
    """The packets in one step that the exporter really saw."""
    lasted: Indices
    """The steps that each row's records cover; 0 if they fit in one."""
    held: Indices
    """The steps since each was exported."""

    def __len__(self) -> int:
        return len(self.hosts)

    @cached_property
    def first_of_pair(self) -> Mask:
        return run_starts(self.pair_keys)

    @cached_property
    def source_share(self) -> Floats:
        """Each row's part of one source, so that the rows of a pair add up to 1, or to its `scale`."""
        pairs = self.first_of_pair.cumsum() - 1
        share: Floats = self.scale * self.watched / np.bincount(pairs)[pairs]
        return share

    @cached_property
    def one_connection(self) -> Mask:
        return layout.has_one_connection(self.rows)

    @cached_property
    def one_size(self) -> Mask:
        """The rows whose packets all have the same length, as far as the records show."""
        least, most = layout.unpack_sizes(self.rows)
        mean = ratio(self.amounts[ALL_BYTES], self.amounts[ALL_PACKETS])
        same: Mask = (least == most) & (np.abs(mean - least) < 1e-6)
        return same

    @cached_property
    def seen_often(self) -> Mask:
        """The rows whose records hold enough sampled packets to show a connection."""
        return self.samples * np.maximum(self.lasted, 1) >= CONNECTION_SAMPLES

    def has(self, traits: int) -> Mask:
        return self.traits & traits > 0

    def by_host(self, values: NDArray[Any]) -> Floats:
        return sum_by(self.hosts, values, len(self.host_keys))

    def hosts_in(self, network: Network) -> Indices:
        if not network.is_host:
            return network.contains(self.host_addresses).nonzero()[0]
        key = address_keys(network.address)[0]
        return np.arange(self.host_keys.searchsorted(key), self.host_keys.searchsorted(key, "right"))

    def rows_of(self, hosts: Indices) -> Indices:
        """The watched rows of these hosts."""
        rows = spans(self.bounds[hosts], self.bounds[hosts + 1])
        return rows[self.watched[rows]]

    def count_sources(self, rows: Indices) -> float:
        """The distinct sources of these ascending rows; an estimate after shedding."""
        if not len(rows):
            return 0.0
        # One host's rows are ordered by source already.
        one_host = self.hosts[rows[0]] == self.hosts[rows[-1]]
        keys = self.source_keys[rows] if one_host else np.sort(self.source_keys[rows])
        return np.count_nonzero(run_starts(keys)) * float(self.scale[rows].mean())


def read_inflow(slab: Slab, running: LongFlows, scope: Scope, seconds: float) -> Inflow:
    """`slab` is merged, and `seconds` is the length of its step."""
    rows = layout.join([slab.rows, running.rows]) if len(running.ended) else slab.rows
    destinations, sources = address_keys(rows[:, layout.DST]), address_keys(rows[:, layout.SRC])
    pairs, held = combine(sources, destinations), np.zeros(len(slab), np.intp)
    order: Indices | slice = slice(None)
    if len(running.ended):
        order = pack_keys(distinct(destinations, nearly_sorted=True)[1], pairs).argsort(kind="stable")
        rows, held = layout.take(rows, order), np.append(held, slab.step - running.ended)[order]
        destinations, sources, pairs = destinations[order], sources[order], pairs[order]
    scale, amounts = np.ones(len(rows)), layout.counts(rows).T
    if slab.shed:
        scale, amounts = _before_shedding(slab, running)
        scale, amounts = scale[order], np.ascontiguousarray(amounts[:, order])
    first = run_starts(destinations)
    starts, hosts = first.nonzero()[0], first.cumsum() - 1
    addresses = layout.take(rows[:, layout.DST], starts)
    watched = scope.watches(addresses, hosts, rows[:, layout.SRC])
    amounts = amounts if watched.all() else amounts * watched
    kinds = layout.unpack_kinds(rows)
    if not np.count_nonzero(layout.unpack_service(rows)[2]):
        protocol, _, _, shape = split_kinds(kinds)
        kinds = make_kinds(protocol, NO_SERVICE, PORTS_UNKNOWN, shape)
    lasted, sampling = layout.unpack_timing(rows)
    return Inflow(
        slab.step, seconds, rows, hosts, np.append(starts, len(rows)), addresses, destinations[starts],
        sources, pairs, kinds, traits_of(kinds), watched, scale, amounts,
        sampling.astype(np.float64), layout.counts(rows)[:, PACKETS] / sampling, lasted.astype(np.intp), held,
    )  # fmt: skip


def _before_shedding(slab: Slab, running: LongFlows) -> tuple[Floats, Floats]:
    """The scale and amounts of the slab's rows and then the running ones. What was shed is dealt out."""
    amounts = layout.counts(slab.rows).T
    first = run_starts(*slab.dst.T)
    hosts, (sources, totals) = first.cumsum() - 1, estimate_totals(slab)
    kept = sum_by(hosts, first | run_starts(*slab.src.T), len(sources))
    missing = (totals.T - sum_by(hosts, amounts, len(sources))) / np.bincount(hosts)
    scale = np.append((sources / kept)[hosts], np.ones(len(running.ended)))
    return scale, np.hstack([amounts + missing[:, hosts], layout.counts(running.rows).T])
