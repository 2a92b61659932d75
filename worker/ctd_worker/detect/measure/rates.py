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
    wider_cells: list[Indices]
    """For the cells of each level of targets but the widest, their places among those of the next."""

    def share(self, inflow: Inflow, rows: Mask) -> Floats:
        """The share of each cell's packets that these rows hold."""
        chosen, count = rows.nonzero()[0], len(self.keys)
        if not len(chosen):
            return np.zeros(count)
        packets = inflow.amounts[PACKETS].take(chosen)
        totals = _total(self.cell_of_row.take(chosen), self.wider_cells, packets, count)
        share: Floats = ratio(totals, self.values[PPS] * inflow.seconds)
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
    levels, wider_cells, hosts = [cells.view(np.int64)], [], cells.view(np.int64) >> KIND_BITS
    for prefixes in targets.prefixes:
        cells, places = distinct((prefixes.take(hosts) << KIND_BITS | levels[-1] & KIND_MASK).view(np.uint64))
        narrower, hosts = hosts, np.empty(len(cells), np.intp)
        hosts[places] = narrower  # Any host of a cell leads to the same wider prefix.
        levels.append(cells.view(np.int64))
        wider_cells.append(places)
    every_cell = np.concatenate(levels)
    owners, kinds = every_cell >> KIND_BITS, every_cell & KIND_MASK
    keys = targets.keys.take(owners) & ~np.uint64(KIND_MASK) | kinds.view(np.uint64)
    values = _total(cell_of_row, wider_cells, by_row, len(keys))
    return Rates(keys, owners, kinds, values, cell_of_row, wider_cells)


def _total(cell_of_row: Indices, wider_cells: list[Indices], by_row: Floats, count: int) -> Floats:
    """Sum a value of each row, or several, into the `count` cells of hosts and of prefixes."""
    if not wider_cells:
        return sum_by(cell_of_row, by_row, count)
    levels = [sum_by(cell_of_row, by_row, len(wider_cells[0]))]
    for places in wider_cells:
        levels.append(sum_by(places, levels[-1], 0))
    return np.concatenate(levels, axis=-1)
