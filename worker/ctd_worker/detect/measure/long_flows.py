"""Flows that outlast a step. Each counts for as many steps as it had lasted, so staggered exports add up."""

from typing import Self

import numpy as np

from ctd_worker.detect.arrays import Floats, largest
from ctd_worker.detect.quantities import Amounts
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine
from ctd_worker.steps.rows import DST, SRC, WIDTH, Rows, counts, join, take, unpack_kinds, unpack_timing
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

MAX_ROWS = 30_000
LONGEST_TIMEOUT_SECONDS = 300.0
"""The longest active timeout of an exporter's flow cache across which flows are pieced together."""

_LEAST_PPS = 1.0
"""A slower flow is not worth its room, and counts only in the step of its record."""


class LongFlows(Part, frozen=True, tag=3):
    rows: Rows
    ended: Indices
    """The step in which each was exported."""

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty((0, WIDTH), np.uint64), np.empty(0, np.intp))

    def __len__(self) -> int:
        return len(self.ended)

    def running_beside(self, slab: Slab) -> Self:
        """Those that still count in the slab's step: their time is not up, and it holds no sequel."""
        if not len(self):
            return self
        running = (self.ended < slab.step) & (slab.step < self.ended + _lasted(self.rows))
        long = take(slab.rows, np.flatnonzero(_lasted(slab.rows)))
        flows, began = _identities(long), slab.step - _lasted(long)
        # A sequel begins in the step in which the record before it ended, or in the next.
        sequels = np.concatenate([combine(flows, step.view(np.uint64)) for step in (began, began - 1)])
        running &= ~np.isin(combine(_identities(self.rows), self.ended.view(np.uint64)), sequels)
        return type(self)(take(self.rows, np.flatnonzero(running)), self.ended[running])

    def joined_by(self, slab: Slab, settings: DetectorSettings) -> Self:
        """These and the slab's flows that are worth counting on; the fastest, if there are too many."""
        lasted, longest = _lasted(slab.rows), settings.steps_in(LONGEST_TIMEOUT_SECONDS) + 1
        brisk = _packets_a_step(slab.rows) >= _LEAST_PPS * settings.step
        long = np.flatnonzero(brisk & (lasted > 1) & (lasted <= longest))
        if not len(long):
            return self
        rows = join([self.rows, take(slab.rows, long)])
        kept = largest(_packets_a_step(rows), MAX_ROWS)
        return type(self)(take(rows, kept), np.append(self.ended, np.full(len(long), slab.step))[kept])


def _lasted(rows: Rows) -> Indices:
    steps, _ = unpack_timing(rows)
    return steps.astype(np.intp)


def _packets_a_step(rows: Rows) -> Floats:
    return Amounts(counts(rows).T).packets


def _identities(rows: Rows) -> Keys:
    pairs = combine(address_keys(rows[:, SRC]), address_keys(rows[:, DST]))
    return pairs ^ unpack_kinds(rows).view(np.uint64)
