"""One partition's event time, which a minority of wrong timestamps cannot move."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ctd_worker.event_time.parcel import BLOCK_RECORDS, Parcel, Times
from ctd_worker.event_time.timing import Timing
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

# A leap in time is a gap in the traffic if the old clock does not come back. It is believed after this many
# records on end, or after a few once the partition has gone idle.
_LEAP_RECORDS = 4 * BLOCK_RECORDS
_FEW_RECORDS = 16
_HEAD = 256
_TAIL = 32


class StoredClock(Part, tag=2, frozen=True):
    progress: float
    newest: float
    held: list[Any]
    leaping: int
    tail: Times
    silence: float
    promised: float
    quiet_until: float


@dataclass(slots=True)
class Verdict:
    """What became of some records."""

    accepted: list[Slab] = field(default_factory=list)
    late: list[Slab] = field(default_factory=list)
    future: list[Slab] = field(default_factory=list)


@dataclass(slots=True)
class PartitionClock:
    """Sorts a partition's records into accepted, late and future, by that partition's own order alone."""

    progress: float = -math.inf
    """Epoch seconds that nine in ten of a block's records had reached. It never falls."""
    newest: float = -math.inf
    """The start of the newest step with an accepted record."""
    held: list[Slab] = field(default_factory=list)
    """Records far ahead of `progress`. Those that follow will tell if they were early or wrong."""
    leaping: int = 0
    """Records in the unbroken run of blocks that lie wholly beyond the horizon."""
    tail: Times = field(default_factory=lambda: np.empty(0))
    """The times of the last few records that were not late."""
    silence: float = 0.0
    """Seconds spent at the partition's end with nothing accepted. The assembler keeps it."""
    promised: float = -math.inf
    """The newest of its parcels' promises that its records bore out."""
    quiet_until: float = -math.inf
    """The newest time up to which a lull, or the delay of all its feeds, has shown it complete."""

    def admit(self, parcel: Parcel, first_open: float, timing: Timing) -> Verdict:
        """Judge a block, and whatever earlier blocks left held. Steps before `first_open` are closed."""
        self.quiet_until = max(self.quiet_until, parcel.quiet_until)
        if not len(parcel.times):
            return Verdict()
        starting = self.progress == -math.inf
        behind = _opening(parcel.times, timing) if starting else self.progress - timing.max_lateness
        first_open = max(first_open, timing.step_of(behind))
        verdict = Verdict(late=[part for part in parcel.parts if part.step < first_open])
        fresh = [part for part in parcel.parts if part.step >= first_open]
        times = parcel.times[parcel.times >= math.floor(first_open * timing.step)]
        if not len(times):
            return verdict
        self.tail = np.concatenate([self.tail, times[-_TAIL:]])[-_TAIL:]

        reached = _low(times)
        if parcel.delayed:
            # Records are delayed only beside live ones, so their time is no leap.
            self.newest = max(self.newest, timing.step_of(reached) * timing.step)
        if reached > self.newest + timing.horizon:
            self.leaping += len(times)
            if self.leaping < (_FEW_RECORDS if starting else _LEAP_RECORDS):
                self.held += fresh
                return verdict
        self.leaping = 0
        self.progress = max(self.progress, reached)
        if parcel.promised <= reached + timing.horizon:
            self.promised = max(self.promised, parcel.promised)
        verdict.accepted = self._release(reached + timing.horizon, timing)
        verdict.future, self.held = self.held, fresh
        verdict.accepted += self._release(reached + timing.horizon, timing)
        return verdict

    def settle(self, believed: float, timing: Timing) -> list[Slab]:
        """No more records are coming for now: release those held that the last ones bear out.

        `believed` is the newest time accepted from any partition.
        """
        if not self.held:
            return []
        if not 0 < self.leaping < _FEW_RECORDS or believed == -math.inf:
            believed = max(believed, _low(self.tail[-(self.leaping or _TAIL) :]))
        released: list[Slab] = []
        while more := self._release(max(believed, self.newest) + timing.horizon, timing):
            released += more
        if released and self.leaping:
            self.progress = max(self.progress, min(part.step for part in released) * timing.step)
            self.leaping = 0
        return released

    def exhaust(self, timing: Timing) -> Verdict:
        """No record will ever follow: what is held was merely sparse, unless it came out of order."""
        held, self.held = self.held, []
        return Verdict(accepted=held) if _in_order(self.tail, timing) else Verdict(future=held)

    def to_state(self) -> StoredClock:
        held = [part.to_state() for part in self.held]
        return StoredClock(
            self.progress,
            self.newest,
            held,
            self.leaping,
            self.tail,
            self.silence,
            self.promised,
            self.quiet_until,
        )

    @classmethod
    def from_state(cls, state: StoredClock) -> Self:
        held = [Slab.from_state(part) for part in state.held]
        return cls(
            state.progress,
            state.newest,
            held,
            state.leaping,
            state.tail,
            state.silence,
            state.promised,
            state.quiet_until,
        )

    def _release(self, until: float, timing: Timing) -> list[Slab]:
        last = timing.step_of(until)
        released = [part for part in self.held if part.step <= last]
        self.held = [part for part in self.held if part.step > last]
        self.newest = max([self.newest, *(part.step * timing.step for part in released)])
        return released


def _low(times: Times) -> float:
    """The first decile: not the minimum, which one stuck clock would hold for ever."""
    rank = len(times) // 10
    return float(np.partition(times, rank)[rank])


def _in_order(times: Times, timing: Timing) -> bool:
    return bool((np.maximum.accumulate(times) - times <= timing.horizon).all())


def _opening(times: Times, timing: Timing) -> float:
    """The earliest time to believe in a partition's first block. If clocks disagree, the majority's wins."""
    head = times[:_HEAD]
    start = head.min() if _in_order(head, timing) else np.sort(head)[(len(head) - 1) // 2]
    return float(start) - timing.horizon
