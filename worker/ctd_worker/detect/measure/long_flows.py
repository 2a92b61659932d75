"""Flows that outlast a step. Each counts for as many steps as it had lasted, so staggered exports add up."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.arrays import Floats, Mask, largest
from ctd_worker.detect.measure.untimed import overtaken_by
from ctd_worker.detect.quantities import Amounts
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices, among, combine, may_be_among
from ctd_worker.steps.rows import (
    WIDTH,
    Rows,
    are_untimed,
    counts,
    join,
    stream_keys,
    take,
    unpack_timing,
    widened,
)
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

MAX_ROWS = 30_000
LONGEST_TIMEOUT_SECONDS = 300.0
"""The longest active timeout of an exporter's flow cache across which flows are pieced together."""

_LEAST_PPS = 1.0
"""A slower flow is not worth its room, and counts only in the step of its record."""


class Flowing(NamedTuple):
    """The rows that count in a stretch of steps: those of its slabs in order, and then the older ones."""

    rows: Rows
    ended: Indices
    """The step in which each was exported."""
    weights: Floats
    """The share of the stretch's steps in which it counts."""


class LongFlows(Part, frozen=True, tag=3):
    rows: Rows
    ended: Indices
    """The step in which each was exported."""

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty((0, WIDTH), np.uint64), np.empty(0, np.intp))

    def restored(self) -> Self:
        """As it came from a snapshot, whose rows may be narrower."""
        return type(self)(widened(self.rows), self.ended)

    def __len__(self) -> int:
        return len(self.ended)

    def beside(
        self, slabs: Sequence[Slab], settings: DetectorSettings, shortfall: Shortfall
    ) -> tuple[Flowing, Self]:
        """All that flows in the steps of these slabs, and the long flows that still count after them."""
        steps = np.array([slab.step for slab in slabs])
        rows, ended = join([slab.rows for slab in slabs]), steps.repeat([len(slab) for slab in slabs])
        weights, long = np.full(len(rows), 1 / len(steps)), np.flatnonzero(_lasted(rows))
        if not len(long) and not len(self):
            return Flowing(rows, ended, weights), self

        flows, exported = join([take(rows, long), self.rows]), np.append(ended[long], self.ended)
        is_older = np.arange(len(flows)) >= len(long)
        until = _counted_until(flows, exported, ~is_older, settings)
        if are_untimed(flows).any():
            # Their durations are guesses, so a sequel seldom begins where they ended.
            for slab in slabs:
                until[(slab.step < until) & overtaken_by(slab, flows, exported)] = slab.step
        # After a reset of the clock, older flows may lie in the future.
        until[is_older & (exported >= steps[0])] = steps[0]
        shares = np.maximum(steps.searchsorted(until) - steps.searchsorted(exported), 0) / len(steps)
        weights[long] = shares[~is_older]
        older = np.flatnonzero(is_older & (shares > 0))
        flowing = Flowing(
            join([rows, take(flows, older)]),
            np.append(ended, exported[older]),
            np.append(weights, shares[older]),
        )
        running = np.flatnonzero(until > steps[-1] + 1)
        kept = running[largest(_packets_a_step(flows)[running], MAX_ROWS)]
        shortfall[Bound.LONG_FLOWS] += len(running) - len(kept)
        return flowing, type(self)(take(flows, kept), exported[kept])


def _counted_until(flows: Rows, ended: Indices, is_new: Mask, settings: DetectorSettings) -> Indices:
    """The step in which each flow counts no more: its time is up, or a new record is its sequel."""
    lasted, identities = _lasted(flows), stream_keys(flows)
    brisk = _packets_a_step(flows) >= _LEAST_PPS * settings.step
    held = brisk & (lasted <= settings.steps_in(LONGEST_TIMEOUT_SECONDS) + 1)
    until = ended + np.where(held, lasted, 1)
    # A sequel begins in the step in which the record before it ended, or in the next.
    began = (ended - lasted)[is_new]
    sequels = combine(np.tile(identities[is_new], 2), np.append(began, began - 1).view(np.uint64))
    sought = combine(identities, ended.view(np.uint64))
    # Few flows have a sequel in any one step, so most need neither sorting nor searching.
    order = np.flatnonzero(may_be_among(sequels, sought))
    order = order[sequels[order].argsort(kind="stable")]
    continued = np.flatnonzero(among(sought, sequels[order]))
    sequel_ended = np.tile(ended[is_new], 2)[order[sequels[order].searchsorted(sought[continued])]]
    until[continued] = np.minimum(until[continued], sequel_ended)
    return until


def _lasted(rows: Rows) -> Indices:
    steps, _ = unpack_timing(rows)
    return steps.astype(np.intp)


def _packets_a_step(rows: Rows) -> Floats:
    return Amounts(counts(rows).T).packets
