"""What one step gives the week's memory, and the keys under which it is kept.

A target's traffic in each kind is kept in layers, by who sent it. Each heavy sender also has an entry of its
own, as a peer.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Self

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, ratio, sum_by, unique
from ctd_worker.detect.baselines.peaks import Sizes, sizes_in, widest
from ctd_worker.detect.baselines.usual_rates import RatesPast
from ctd_worker.detect.measure.cells import Cells, cell_keys
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.steps.keys import Indices, Keys, distinct
from ctd_worker.steps.kinds import KIND_BITS
from ctd_worker.stored import Part

LEAST_PPS = 20.0
"""A slower kind of traffic is not worth its room."""
LEAST_SAMPLES = 4.0
"""A rate that rests on fewer sampled packets may be a stray packet or two."""
LEAST_SUSPECTS = 10.0
"""Fewer suspect sources are no crowd."""
HEAVY_PPS = 1000.0
"""A source that sends this much to one host in one kind is a heavy sender, such as a transfer's peer."""

_COLUMNS = ("keys", "cells", "rates", "usual", "smallest", "largest")


class Layer(IntEnum):
    """Snapshots hold keys made from these numbers, so they must never change."""

    LIGHT_SENDERS = 0
    HEAVY_SENDERS = 1
    EXEMPT = 2
    """What trusted sources send, and what ignored hosts receive. No filter may drop it."""
    SUSPECTS = 3
    """Not packets, but the count of a host's suspect sources, whatever their kind."""

    def of(self, keys: Keys) -> Keys:
        """The keys in this layer of these cells or targets."""
        layered: Keys = keys ^ np.uint64(self << KIND_BITS)
        return layered


class Readings(Part, frozen=True, tag=3):
    """Rates that wait to be filed."""

    step: int
    keys: Keys
    cells: Keys
    """The cell that each is part of. An attack on it keeps the reading out."""
    rates: Floats
    usual: Floats
    """What is filed in its place then."""
    smallest: Sizes
    largest: Sizes

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> Self:
        """As of the step of the last."""
        columns = {name: np.concatenate([getattr(each, name) for each in parts]) for name in _COLUMNS}
        return cls(parts[-1].step, **columns)

    def __len__(self) -> int:
        return len(self.keys)

    def where(self, chosen: Mask | Indices) -> Self:
        return type(self)(self.step, **{name: getattr(self, name)[chosen] for name in _COLUMNS})

    def highest(self) -> Self:
        """One for each key, in ascending order."""
        keys, groups = distinct(self.keys)
        cells, rates, usual = np.empty_like(keys), np.zeros(len(keys)), np.zeros(len(keys))
        cells[groups] = self.cells
        np.maximum.at(rates, groups, self.rates)
        np.maximum.at(usual, groups, self.usual)
        sizes = widest(groups, self.smallest, self.largest, len(keys))
        return type(self)(self.step, keys, cells, rates, usual, *sizes)


def is_heavy(inflow: Inflow, places: Indices | slice = slice(None)) -> Mask:
    own_packets = inflow.samples[places] * inflow.sampling[places]
    heavy: Mask = (own_packets >= HEAVY_PPS * inflow.seconds) & inflow.seen_often[places]
    return heavy


def peer_keys(inflow: Inflow, places: Indices) -> Keys:
    return cell_keys(inflow.pair_keys[places], inflow.kind.number[places])


def suspect_keys(hosts: Keys) -> Keys:
    return Layer.SUSPECTS.of(cell_keys(hosts, np.zeros(1, np.int64)))


def cells_of(inflow: Inflow, cells: Cells, streams: Mask) -> Keys:
    """What `Readings.cells` holds for all readings that these streams add to. A key may repeat."""
    places = np.flatnonzero(streams)
    if not len(places):
        return np.empty(0, np.uint64)
    hosts = inflow.host_keys[unique(inflow.hosts[places])]
    return np.append(cells.keys[unique(cells.holding(places))], suspect_keys(hosts))


def of_cells(inflow: Inflow, cells: Cells, past: RatesPast) -> list[Readings]:
    """The smoothed rates, divided between light and heavy senders, and the heavy senders one by one."""
    recent = past.recent
    notable = np.flatnonzero(
        (recent.packets >= LEAST_PPS) & (recent.packets**2 >= LEAST_SAMPLES * recent.variance)
    )
    heavy = is_heavy(inflow) & inflow.watched
    heavy_share = cells.share(inflow, heavy)[notable].clip(max=1)
    keys, rates, usual = cells.keys[notable], recent.packets[notable], past.mean.packets[notable]
    sizes = sizes_in(recent[notable])
    return [
        Readings(inflow.step, layer.of(keys), keys, rates * share, np.minimum(usual, rates) * share, *sizes)
        for layer, share in ((Layer.LIGHT_SENDERS, 1 - heavy_share), (Layer.HEAVY_SENDERS, heavy_share))
    ] + ([_of_peers(Streams(inflow, np.flatnonzero(heavy)), cells)] if heavy.any() else [])


def of_exempt_traffic(inflow: Inflow, cells: Cells, exempt: Mask) -> Readings:
    """However few its samples are: the operator has said that it is wanted."""
    streams = Streams(inflow, np.flatnonzero(exempt))
    own_rates = streams.samples * streams.sampling * inflow.weight[exempt] / inflow.seconds
    holders = cells.holding(streams.places)
    numbers, groups = distinct(holders.ravel())
    rates = sum_by(groups, np.tile(own_rates, len(holders)), len(numbers))
    smallest, most = np.tile(streams.sizes, len(holders))
    smallest, most = widest(groups, smallest, most, len(numbers))
    keys = cells.keys[numbers]
    return Readings(inflow.step, Layer.EXEMPT.of(keys), keys, rates, 0 * rates, smallest, most)


def of_suspects(inflow: Inflow, suspects: Floats, usual: Floats) -> Readings:
    """`suspects` and `usual` are counts for each host."""
    hosts = np.flatnonzero(suspects >= LEAST_SUSPECTS)
    keys, no_sizes = suspect_keys(inflow.host_keys[hosts]), np.zeros(len(hosts), np.int64)
    return Readings(inflow.step, keys, keys, suspects[hosts], usual[hosts], no_sizes, no_sizes)


def _of_peers(heavy: Streams, cells: Cells) -> Readings:
    inflow = heavy.inflow
    keys, groups = distinct(peer_keys(inflow, heavy.places))
    # In a stretch of steps, a transfer that fills only some of them counts at its own rate.
    busy_share = sum_by(groups, inflow.weight[heavy.places], len(keys)).clip(max=1)
    rates = ratio(sum_by(groups, heavy.rates.packets, len(keys)), busy_share)
    own_cells = np.empty_like(keys)
    own_cells[groups] = cells.keys[cells.cell_of_stream[heavy.places]]
    no_sizes = np.zeros(len(keys), np.int64)
    return Readings(inflow.step, keys, own_cells, rates, np.zeros(len(keys)), no_sizes, no_sizes)
