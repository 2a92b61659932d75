"""The slab of the view `what`: each target's rate in each kind of traffic."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, ratio, sum_by
from ctd_worker.detect.measure.inflow import PACKETS, Inflow
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.steps.keys import Indices, Keys, distinct
from ctd_worker.steps.kinds import KIND_BITS, Kinds
from ctd_worker.steps.rows import unpack_sizes

PPS, BPS, OPENED, SQUARES, VARIANCE = range(5)
"""A rate is packets, bits and connections a second; the packets times their squared size, which gives the
spread of sizes; and the variance that sampling leaves in the packets a second."""
KIND_MASK = (1 << KIND_BITS) - 1

_PER_SECOND: Floats = np.array([[1.0], [8.0], [1.0]])


@dataclass(frozen=True, slots=True)
class Rates:
    """c cells, one for each target and kind that has traffic, in the order of their targets."""

    keys: Keys
    """The top of the target's key, and the kind."""
    targets: Indices
    kinds: Kinds
    values: Floats
    """(5, c)"""
    cell_of_row: Indices
    """(n,): each row's cell of its host."""
    prefix_cells: Indices
    """(3 or 0, cells of hosts): the cells of the same kind in the host's prefixes."""

    def total(self, by_row: Floats) -> Floats:
        """Sum a value of each row, or several, into the cells of its host and of its prefixes."""
        return _total(self.cell_of_row, self.prefix_cells, by_row, len(self.keys))

    def share(self, inflow: Inflow, rows: Mask) -> Floats:
        """The share of each cell's packets that these rows hold."""
        if not np.count_nonzero(rows):
            return np.zeros(len(self.keys))
        share: Floats = ratio(self.total(inflow.amounts[PACKETS] * rows), self.values[PPS] * inflow.seconds)
        return share


def row_rates(inflow: Inflow, rows: Indices | slice = slice(None)) -> Floats:
    """(3, n): each row's packets, bits and connections a second."""
    return inflow.amounts[PACKETS:, rows] * _PER_SECOND / inflow.seconds


def measure_rates(inflow: Inflow, targets: Targets) -> Rates:
    rates, (least, most) = row_rates(inflow), unpack_sizes(inflow.rows)
    squares = ratio(rates[BPS] / 8, rates[PPS]) ** 2 + (most - least) ** 2 / 12
    # Each sampled packet adds this much to the rate. An unsampled count is exact.
    grain = (inflow.sampling - 1) / (np.maximum(inflow.lasted, 1) * inflow.seconds)
    by_row = np.concatenate([rates, [rates[PPS] * squares, rates[PPS] * grain]])

    cells, cell_of_row = distinct(
        (inflow.hosts << KIND_BITS | inflow.kinds).view(np.uint64), nearly_sorted=True
    )
    hosts, kinds = np.divmod(cells.view(np.int64), KIND_MASK + 1)
    wider, places = distinct((targets.prefixes[:, hosts] << KIND_BITS | kinds).ravel().view(np.uint64))
    prefix_cells = places.reshape(len(targets.prefixes), len(cells)) + len(cells)
    owners, kinds = np.divmod(np.concatenate([cells, wider]).view(np.int64), KIND_MASK + 1)
    keys = targets.keys[owners] & ~np.uint64(KIND_MASK) | kinds.view(np.uint64)
    values = _total(cell_of_row, prefix_cells, by_row, len(keys))
    return Rates(keys, owners, kinds, values, cell_of_row, prefix_cells)


def _total(cell_of_row: Indices, prefix_cells: Indices, by_row: Floats, count: int) -> Floats:
    totals = sum_by(cell_of_row, by_row, count)
    for cells in prefix_cells:
        totals += sum_by(cells, totals[..., : len(cells)], count)
    return totals
