"""Flows that outlast a step. Each counts for as many steps as it had lasted, so staggered exports add up."""

from typing import Self

import numpy as np

from ctd_worker.detect.arrays import largest
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import LONGEST_TIMEOUT_SECONDS
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine, find
from ctd_worker.steps.rows import DST, SRC, WIDTH, Rows, counts, join, take, unpack_kinds, unpack_timing
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

MAX_ROWS = 30_000

_LEAST_PPS = 1.0


class LongFlows(Part, frozen=True, tag=2):
    rows: Rows
    ended: Indices
    """The step in which each was exported."""

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty((0, WIDTH), np.uint64), np.empty(0, np.intp))

    def running_beside(self, slab: Slab) -> Self:
        """Those that still count in the slab's step: their time is not up, and it holds no sequel."""
        if not len(self.ended):
            return self
        running = (self.ended < slab.step) & (slab.step < self.ended + unpack_timing(self.rows)[0])
        lasted = unpack_timing(slab.rows)[0]
        long = lasted.nonzero()[0]
        flows, began = _identities(take(slab.rows, long)), slab.step - lasted[long].astype(np.intp)
        sequels = np.concatenate([combine(flows, step.view(np.uint64)) for step in (began, began - 1)])
        running &= ~find(np.sort(sequels), combine(_identities(self.rows), self.ended.view(np.uint64)))[1]
        return type(self)(take(self.rows, running.nonzero()[0]), self.ended[running])

    def joined_by(self, slab: Slab, settings: DetectorSettings) -> Self:
        """These and the slab's flows that are worth counting on; the fastest, if there are too many."""
        lasted = unpack_timing(slab.rows)[0]
        brisk = counts(slab.rows)[:, 2] >= _LEAST_PPS * settings.step
        longest = settings.steps_in(LONGEST_TIMEOUT_SECONDS) + 1
        long = (brisk & (lasted > 1) & (lasted <= longest)).nonzero()[0]
        if not len(long):
            return self
        rows = join([self.rows, take(slab.rows, long)])
        kept = largest(counts(rows)[:, 2], MAX_ROWS)
        return type(self)(take(rows, kept), np.append(self.ended, np.full(len(long), slab.step))[kept])


def _identities(rows: Rows) -> Keys:
    pairs = combine(address_keys(rows[:, SRC]), address_keys(rows[:, DST]))
    return pairs ^ unpack_kinds(rows).view(np.uint64)
