"""What the view `what` measures: each target's rate in each kind of traffic."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, ratio, spans, sum_by
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.detect.quantities import Rates
from ctd_worker.steps.keys import Indices, Keys, distinct
from ctd_worker.steps.kinds import KIND_BITS, KIND_MASK, Kinds


@dataclass(frozen=True, slots=True)
class Cells:
    """A cell is one kind of traffic to one target. They are ordered by target, and then by kind."""

    keys: Keys
    """The top of the target's key, and the kind."""
    targets: Indices
    kinds: Kinds
    rates: Rates
    cell_of_stream: Indices
    """Each stream's cell of its host."""
    wider_cells: list[Indices]
    """For the cells of each width of target but the widest, their places among those of the next."""

    def of_target(self, number: int) -> slice:
        return slice(*self.targets.searchsorted([number, number + 1]).tolist())

    def of_targets(self, numbers: Indices) -> tuple[Indices, Indices]:
        """The cells of these targets, and for each cell its target's position in `numbers`."""
        starts, ends = self.targets.searchsorted(numbers), self.targets.searchsorted(numbers, "right")
        return spans(starts, ends), np.arange(len(numbers)).repeat(ends - starts)

    def holding(self, streams: Indices) -> Indices:
        """Shape (widths, streams): the cells that hold each of these streams, its host's first."""
        return self.above(self.cell_of_stream[streams])

    def above(self, of_hosts: Indices) -> Indices:
        """Shape (widths, cells): these cells of hosts, and those of the prefixes that hold each."""
        places, first = [of_hosts], 0
        for wider in self.wider_cells:
            places.append(wider[places[-1] - first] + first + len(wider))
            first += len(wider)
        return np.array(places)

    def total(self, values: Floats) -> Floats:
        """The sum in each cell of a value of each stream."""
        return _total(self.cell_of_stream, self.wider_cells, values, len(self.keys))

    def share(self, inflow: Inflow, streams: Mask) -> Floats:
        """The share of each cell's packets that these streams hold."""
        if not streams.any():
            return np.zeros(len(self.keys))
        packets = inflow.amounts.packets[streams]
        totals = _total(self.cell_of_stream[streams], self.wider_cells, packets, len(self.keys))
        share: Floats = ratio(totals, self.rates.packets * inflow.seconds)
        return share


def cell_keys(targets: Keys, kinds: Kinds) -> Keys:
    keys: Keys = targets & ~np.uint64(KIND_MASK) | kinds.view(np.uint64)
    return keys


def measure_cells(inflow: Inflow, targets: Targets) -> Cells:
    """A cell is numbered by its target's number, followed by the bits of its kind."""
    cells, cell_of_stream = _number(inflow.hosts, inflow.kind.number, nearly_sorted=True)
    by_width, wider_cells, hosts = [cells], [], cells >> KIND_BITS
    for prefix_of_host in targets.prefixes.values():
        cells, places = _number(prefix_of_host[hosts], cells & KIND_MASK)
        narrower, hosts = hosts, np.empty(len(cells), np.intp)
        hosts[places] = narrower  # Any host of a cell leads to the same wider prefix.
        by_width.append(cells)
        wider_cells.append(places)
    every_cell = np.concatenate(by_width)
    owners, kinds = every_cell >> KIND_BITS, every_cell & KIND_MASK
    keys = cell_keys(targets.keys[owners], kinds)
    rates = Rates(_total(cell_of_stream, wider_cells, inflow.rates.lines, len(keys)))
    return Cells(keys, owners, kinds, rates, cell_of_stream, wider_cells)


def _number(targets: Indices, kinds: Kinds, *, nearly_sorted: bool = False) -> tuple[Indices, Indices]:
    """The distinct cells of these items, and each item's place among them."""
    cells, places = distinct((targets << KIND_BITS | kinds).view(np.uint64), nearly_sorted=nearly_sorted)
    return cells.view(np.int64), places


def _total(cell_of_stream: Indices, wider_cells: list[Indices], values: Floats, count: int) -> Floats:
    """Sum a value of each stream, or several, into the `count` cells of hosts and of prefixes."""
    if not wider_cells:
        return sum_by(cell_of_stream, values, count)
    totals = [sum_by(cell_of_stream, values, len(wider_cells[0]))]
    for places in wider_cells:
        totals.append(sum_by(places, totals[-1], 0))
    return np.concatenate(totals, axis=-1)
