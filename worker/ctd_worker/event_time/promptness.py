"""Learns how soon a partition's steps are complete, so that they need not wait for the full lateness."""

import math
from dataclasses import replace

import numpy as np

from ctd_worker.event_time.parcel import Times
from ctd_worker.event_time.timing import STALE_SECONDS, Timing
from ctd_worker.flows.records import Flows
from ctd_worker.stored import Part

# The learned lateness is this many seconds, plus this multiple of the worst disorder remembered.
MARGIN = 0.1
_HEADROOM = 1.25
_PERIOD = 300.0
"""Disorder is remembered for the rest of its period of this many seconds, and for the next."""
_FIRST_WATCH = 20.0
"""Seconds for which a new partition is only watched."""
_LEAP = 2.0
"""A record that leads by more seconds may be alone in that: nothing is promised for as long after it."""


class Promptness(Part, tag=2, frozen=True):
    """What one partition's order has shown. Times are epoch seconds, and 0 until there is one."""

    front: float
    """The newest record time, where none counts as later than its arrival."""
    watch_until: float
    disorder: float
    """The most seconds by which a record trailed the front in the front's period."""
    earlier_disorder: float
    promised: float
    """No later record will be left in a step before the one that holds this time."""

    @property
    def worst_disorder(self) -> float:
        return max(self.disorder, self.earlier_disorder)

    @property
    def sparse(self) -> bool:
        """Whether its times have lately moved in leaps."""
        return self.front - self.watch_until < _FIRST_WATCH

    def due(self, timing: Timing) -> float:
        """The record time that would complete another step; infinite if nothing can be promised."""
        lateness = MARGIN + _HEADROOM * self.worst_disorder
        lapsed = self.front - self.promised > timing.max_lateness
        if lateness >= timing.max_lateness or lapsed or not self.promised:
            return math.inf
        return (timing.step_of(self.promised) + 1) * timing.step + lateness


UNWATCHED = Promptness(0.0, 0.0, 0.0, 0.0, 0.0)


def keep_promise(
    flows: Flows, arrival: Times, now: float, before: Promptness, timing: Timing
) -> tuple[Flows, int, Promptness]:
    """Learn from a block, and carry each record that breaks the promise into the first step not promised.

    A carried flow keeps its start, so its rate does not rise. The result depends on the order of records and
    their arrival times, and not on where the stream is cut into blocks. Returns the records, how many were
    carried, and what is known after them.
    """
    rows = np.flatnonzero((arrival - flows.ts < STALE_SECONDS) & (arrival < now + timing.max_lateness))
    if not len(rows):
        return flows, 0, before
    ts, arrival = flows.ts[rows], arrival[rows]
    front_before, front = _running_max(before.front, np.minimum(ts, arrival))
    watch = np.where(front_before > 0, _LEAP, _FIRST_WATCH)
    _, watch_until = _running_max(before.watch_until, (front + watch) * (front - front_before > _LEAP))
    worst, disorder, earlier_disorder = _remember(front_before - ts, front, before)
    lateness = MARGIN + _HEADROOM * worst
    # Old records may be in order only because the flow cache has not yet let go of any other kind.
    prompt = (front >= watch_until) & (np.maximum(lateness, arrival - ts) < timing.max_lateness)
    promised_before, promised = _running_max(before.promised, (front - lateness) * prompt)
    after = Promptness(
        float(front[-1]), float(watch_until[-1]), disorder, earlier_disorder, float(promised[-1])
    )

    behind = np.floor(ts / timing.step) < np.floor(promised_before / timing.step)
    # The ordinary clock trails the front by a few seconds, and keeps the whole of its oldest step.
    carried = behind & (front_before - ts <= 2 * timing.max_lateness + timing.step)
    if not carried.any():
        return flows, 0, after
    ends = flows.ts.copy()
    ends[rows[carried]] = promised_before[carried]
    return replace(flows, ts=ends, duration=flows.duration + (ends - flows.ts)), int(carried.sum()), after


def _running_max(start: float, values: Times) -> tuple[Times, Times]:
    """The greatest so far, before and after each value."""
    greatest = np.maximum.accumulate(np.concatenate([[start], values]))
    return greatest[:-1], greatest[1:]


def _remember(trailing: Times, front: Times, before: Promptness) -> tuple[Times, float, float]:
    """The worst disorder remembered at each record, then that of the last period and of the one before."""
    disorder, earlier = before.disorder, before.earlier_disorder
    turns = np.flatnonzero(np.diff(np.floor(np.append(before.front, front) / _PERIOD)))
    worst = []
    for index, period in enumerate(np.split(trailing, turns)):
        if index:
            disorder, earlier = 0.0, disorder
        worst.append(_running_max(max(disorder, earlier), period)[1])
        disorder = float(period.max(initial=disorder))
    return np.concatenate(worst), disorder, earlier
