"""Moves the records of an exporter whose clock is slow up to the time at which they arrive."""

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ctd_worker.event_time.parcel import Times
from ctd_worker.event_time.timing import MAX_SKEW, STALE_SECONDS
from ctd_worker.stored import Part

_WITNESSES = 16
"""Records that must have come on time before older ones are doubted. A few strays prove nothing."""
_SPREAD = 60.0
"""Seconds by which the ages of one exporter's records may differ."""
_FORGET_SECONDS = 300.0
_STEADY_SECONDS = 30.0
"""How long an age must hold if only other partitions are on time: this one may be reading history."""


class SlowClock(Part, tag=2, frozen=True):
    """What one partition has shown of a slow clock. Times are epoch seconds, and 0 until there is one."""

    on_time: int
    """Records that came on time, counted up to the number that it takes to believe them."""
    present: float
    """The newest time among them, once they are believed."""
    offset: float
    """Seconds by which the slow clock is behind."""
    trusted_from: float
    heard_at: float
    """When the last record with that offset arrived."""

    def may_shift(self, arrival: float) -> bool:
        """Whether a block of nothing but old records, arriving then, needs a closer look."""
        return self.present > 0 or arrival - self.heard_at <= _FORGET_SECONDS


NO_SLOW_CLOCK = SlowClock(0, 0.0, 0.0, 0.0, 0.0)


def clock_shifts(ts: Times, arrival: Times, elsewhere: float, clock: SlowClock) -> tuple[Times, SlowClock]:
    """Seconds to add to each record's time, and what is known after the block.

    `ts` is NaN where a record's own time is missing or disbelieved. `elsewhere` is the newest `present` of
    all other partitions. Records are moved by one offset, and not each to its arrival, since old records
    that are sent in a rush would otherwise add up to a flood. So a partition mends one slow clock at a time.
    """
    age = arrival - ts
    on_time = np.abs(age) <= MAX_SKEW
    witnesses = clock.on_time + on_time.cumsum()
    believed = np.where(on_time & (witnesses >= _WITNESSES), ts, 0.0)
    present = np.maximum(np.maximum.accumulate(believed), clock.present)
    clock = replace(clock, on_time=min(int(witnesses[-1]), _WITNESSES), present=float(present[-1]))

    shifts = np.zeros(len(ts))
    rows = np.flatnonzero(age > STALE_SECONDS)
    # A collector that catches up after an outage sends old records too, but none behind those it has sent.
    doubted = np.flatnonzero((age > STALE_SECONDS) & (np.maximum(present, elsewhere) - ts > STALE_SECONDS))
    while len(rows):
        if arrival[rows[0]] - clock.heard_at > _FORGET_SECONDS:
            doubted = doubted[doubted >= rows[0]]
            if not len(doubted):
                break
            first = doubted[0]
            rows, at = rows[rows >= first], float(arrival[first])
            trusted_from = 0.0 if present[first] - ts[first] > STALE_SECONDS else at + _STEADY_SECONDS
            clock = replace(clock, offset=float(np.rint(age[first])), trusted_from=trusted_from, heard_at=at)
        fits, clock = _follow(age[rows], arrival[rows], clock)
        shifts[rows[: len(fits)][fits]] = clock.offset
        rows = rows[len(fits) :]
    return shifts, clock


def _follow(age: Times, arrival: Times, clock: SlowClock) -> tuple[NDArray[np.bool_], SlowClock]:
    """Which of some old records to move, up to the first that comes after the offset is forgotten."""
    fits = np.abs(age - clock.offset) <= _SPREAD
    heard_at = np.maximum.accumulate(np.concatenate([[clock.heard_at], arrival * fits]))
    forgotten = arrival - heard_at[:-1] > _FORGET_SECONDS
    count = int(forgotten.argmax()) if forgotten.any() else len(age)
    return (fits & (arrival >= clock.trusted_from))[:count], replace(clock, heard_at=float(heard_at[count]))
