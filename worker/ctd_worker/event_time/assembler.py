"""Merges all partitions' parcels into one slab per step, and decides when a step is complete."""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ctd_worker.event_time.clock import PartitionClock, StoredClock, Verdict
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.timing import Timing
from ctd_worker.steps.shedding import Protects
from ctd_worker.steps.slab import Slab, merge
from ctd_worker.stored import Part

MAX_OPEN_ROWS = 4_000_000
"""Past this many rows in open steps the oldest step closes, complete or not."""
_MAX_PATIENCE = 300.0
# Event time is set anew when refused records have outnumbered accepted ones for this long, and by this many.
_RESET_SECONDS = 300.0
_RESET_RECORDS = 1000


class StoredSteps(Part, tag=2, frozen=True):
    clocks: dict[int, StoredClock]
    open: list[Any]
    first_open: int | float
    first_timely: int | float
    patience: float
    deficit: int
    deficit_since: float


@dataclass(slots=True)
class StepTally:
    """What has happened since the tally was last taken."""

    accepted: int = 0
    late: int = 0
    future: int = 0
    carried: int = 0
    """Accepted records that were put in a later step, as their own had closed ahead of the lateness."""
    lateness_needed: float = 0.0
    """Seconds of lateness that would have saved the latest of the late records."""
    forced_steps: int = 0
    clock_resets: int = 0
    burst_interval: float = 0.0
    """Seconds of silence after which a collector sent more records for steps that had been closed."""


class Assembler:
    """A step closes when every active partition has passed its end by the lateness, or promised as much.

    It reads no clock: the time that partitions spend idle comes in their parcels. While no partition goes
    idle, the slabs depend on each partition's own sequence of parcels and not on how those interleave.
    """

    def __init__(
        self,
        timing: Timing,
        max_pairs: int,
        state: StoredSteps | None = None,
        protects: Protects | None = None,
    ) -> None:
        self._timing = timing
        self._max_pairs, self._protects = max_pairs, protects
        self._tally = StepTally()
        self._clocks: dict[int, PartitionClock] = {}
        self._open: dict[int, list[Slab]] = {}
        self._open_order: list[int] = []
        self._open_rows = 0
        self.first_open = -math.inf
        """The number of the first step that is not closed."""
        self._first_timely = -math.inf
        """The first step whose records are not late. Promises close steps from here up to `first_open`."""
        self._learned_patience = 0.0
        self._deficit = 0
        self._deficit_since = 0.0
        if state:
            self._clocks = {
                number: PartitionClock.from_state(clock) for number, clock in state.clocks.items()
            }
            self._store(Slab.from_state(slab) for slab in state.open)
            self.first_open, self._first_timely = state.first_open, state.first_timely
            self._learned_patience = state.patience
            self._deficit, self._deficit_since = state.deficit, state.deficit_since

    def expect(self, partitions: Iterable[int]) -> None:
        """Make steps wait for these partitions too, until they deliver or go idle."""
        for partition in partitions:
            self._clocks.setdefault(partition, PartitionClock())

    def forget_silence(self) -> None:
        """Call it after a restart: whatever was idle before may have a backlog."""
        for clock in self._clocks.values():
            clock.silence = 0.0

    def accept(self, parcel: Parcel) -> Iterator[Slab]:
        """Take a parcel, and yield the slabs that it completes, oldest first. Iterate to the end."""
        if parcel.gone:
            self._forget(parcel.partition)
            return
        self.expect([parcel.partition])
        clock, timing = self._clocks[parcel.partition], self._timing
        silence = self.silence
        clock.silence += parcel.waited
        verdict = clock.admit(parcel, self._first_timely, timing)
        verdict.accepted += parcel.delayed
        heard = bool(verdict.accepted)
        if not heard and clock.silence >= timing.idle_timeout:
            was_leaping = clock.leaping
            verdict.accepted = clock.settle(self._newest, timing)
            heard = clock.leaping < was_leaping
        if heard and not self._runs_behind(clock, parcel.sealed_at):
            self._wake(clock, silence, cut_short=bool(verdict.late))
        surplus = self._apply(verdict, clock)

        if self.silence >= self.patience:
            # Steps after the newest hold delayed records. Traffic that returns must find its own step open.
            passed = min(
                max(self._open, default=-math.inf) + 1, timing.step_of(parcel.sealed_at - timing.max_lateness)
            )
            yield from self._close_before(max(timing.step_of(self._newest) + 1, passed))
        else:
            yield from self._close_before(timing.step_of(self.slowest - timing.max_lateness))
            if timing.lateness is None:
                yield from self._close_early(timing.step_of(self._promised()))
        while self._open_rows > MAX_OPEN_ROWS:
            self._tally.forced_steps += 1
            yield from self._close_before(self._open_order[0] + 1)
        if self._outvoted(surplus, parcel.sealed_at):
            yield from self._reset()

    def finish(self, *, for_ever: bool) -> Iterator[Slab]:
        """Close every step. Unless `for_ever`, a last few records beyond a leap in time stay held."""
        for clock in sorted(self._clocks.values(), key=lambda clock: -clock.newest):
            self._apply(Verdict(accepted=clock.settle(self._newest, self._timing)), clock)
            if for_ever:
                self._apply(clock.exhaust(self._timing), clock)
        yield from self._close_before(max(self._open, default=-math.inf) + 1)

    def take_tally(self) -> StepTally:
        tally, self._tally = self._tally, StepTally()
        return tally

    def progress(self, partition: int) -> float:
        """The event time that a partition has reached, in epoch seconds."""
        return self._clocks[partition].progress

    @property
    def slowest(self) -> float:
        """The progress of the slowest active partition or, if all are idle, of the fastest."""
        clocks = self._clocks.values()
        active = [clock.progress for clock in clocks if clock.silence < self._timing.idle_timeout]
        return min(active) if active else max((clock.progress for clock in clocks), default=-math.inf)

    @property
    def silence(self) -> float:
        """Seconds for which no partition has delivered."""
        return min((clock.silence for clock in self._clocks.values()), default=0.0)

    @property
    def patience(self) -> float:
        """The silence after which traffic is taken to have stopped, and the last steps close."""
        return max(self._timing.idle_timeout + self._timing.max_lateness, self._learned_patience)

    def to_state(self) -> StoredSteps:
        return StoredSteps(
            clocks={number: clock.to_state() for number, clock in self._clocks.items()},
            open=[self._compact(step).to_state() for step in sorted(self._open)],
            first_open=self.first_open,
            first_timely=self._first_timely,
            patience=self._learned_patience,
            deficit=self._deficit,
            deficit_since=self._deficit_since,
        )

    @property
    def _newest(self) -> float:
        # Half a step in, so that rounding cannot put the time in the step before.
        return max(clock.newest for clock in self._clocks.values()) + self._timing.step / 2

    def _forget(self, partition: int) -> None:
        """Steps stop waiting for it. No record will come to bear out those that it held."""
        if clock := self._clocks.pop(partition, None):
            self._tally.future += sum(part.records for part in clock.held)

    def _promised(self) -> float:
        """The time up to which all active partitions are complete, by their promises or by the lateness."""
        timing, bounds = self._timing, []
        # A lull closes nothing that no record has passed: silence everywhere may be the collector's fault.
        fastest = max(max(clock.progress, clock.promised) for clock in self._clocks.values())
        for clock in self._clocks.values():
            ordinary = clock.progress - timing.max_lateness
            early = max(clock.promised, min(clock.quiet_until, fastest))
            if clock.silence < timing.idle_timeout:
                bounds.append(max(early, ordinary))
            elif early < ordinary and clock.silence < _MAX_PATIENCE:
                # It may be between two bursts, which need the whole lateness.
                return -math.inf
        return min(bounds, default=-math.inf)

    def _on_time(self, now: float) -> bool:
        return any(abs(clock.progress - now) <= self._timing.horizon for clock in self._clocks.values())

    def _runs_behind(self, clock: PartitionClock, now: float) -> bool:
        """A partition that only a slow clock feeds must go idle, or it would delay every detection."""
        return clock.progress < now - 2 * self._timing.horizon and self._on_time(now)

    def _wake(self, clock: PartitionClock, silence: float, *, cut_short: bool) -> None:
        if silence >= self.patience and cut_short:
            self._tally.burst_interval = silence
            self._learned_patience = min(1.5 * silence, _MAX_PATIENCE)
        # After a silence everywhere, the first partition to speak must not leave the others behind.
        for woken in self._clocks.values() if silence >= self._timing.idle_timeout else [clock]:
            woken.silence = 0.0

    def _apply(self, verdict: Verdict, clock: PartitionClock) -> int:
        """Store and count. Returns how many more records were accepted than refused."""
        # A held record's step may have closed while its partition was idle.
        late = verdict.late + [part for part in verdict.accepted if part.step < self._first_timely]
        accepted = [part for part in verdict.accepted if part.step >= self._first_timely]
        self._store(map(self._carry, accepted))
        counts = [sum(part.records for part in parts) for parts in (accepted, late, verdict.future)]
        tally = self._tally
        tally.accepted += counts[0]
        tally.late += counts[1]
        tally.future += counts[2]
        if late:
            reached = max(clock.progress, self._first_timely * self._timing.step)
            behind = reached - min(part.step for part in late) * self._timing.step
            tally.lateness_needed = max(tally.lateness_needed, behind)
        return counts[0] - counts[1] - counts[2]

    def _carry(self, part: Slab) -> Slab:
        """A partition that was idle or new made no promise, and may find its step closed by the others'."""
        if part.step >= self.first_open:
            return part
        self._tally.carried += part.records
        return replace(part, step=int(self.first_open))

    def _store(self, parts: Iterable[Slab]) -> None:
        for part in parts:
            if part.step not in self._open:
                self._open[part.step] = []
                heapq.heappush(self._open_order, part.step)
            stored = self._open[part.step]
            stored.append(part)
            self._open_rows += len(part)
            if sum(map(len, stored[1:])) > self._max_pairs or len(stored) > 256:
                self._compact(part.step)

    def _compact(self, step: int) -> Slab:
        slab = merge(self._open[step], self._max_pairs, self._protects)
        self._open_rows += len(slab) - sum(map(len, self._open[step]))
        self._open[step] = [slab]
        return slab

    def _close_before(self, limit: float) -> Iterator[Slab]:
        self._first_timely = max(self._first_timely, limit)
        return self._close_early(limit)

    def _close_early(self, limit: float) -> Iterator[Slab]:
        while self._open_order and self._open_order[0] < limit:
            step = heapq.heappop(self._open_order)
            slab = self._compact(step)
            del self._open[step]
            self._open_rows -= len(slab)
            yield slab
        self.first_open = max(self.first_open, limit)

    def _outvoted(self, surplus: int, now: float) -> bool:
        """Whether event time has been caught by a wrong clock, so that most of the traffic is refused."""
        if not self._deficit:
            self._deficit_since = now
        self._deficit = 0 if self._on_time(now) else max(0, self._deficit - surplus)
        return self._deficit >= _RESET_RECORDS and now - self._deficit_since >= _RESET_SECONDS

    def _reset(self) -> Iterator[Slab]:
        yield from self.finish(for_ever=False)
        self._tally.future += sum(part.records for clock in self._clocks.values() for part in clock.held)
        self._tally.clock_resets += 1
        self._clocks = {partition: PartitionClock() for partition in self._clocks}
        self.first_open = self._first_timely = -math.inf
        self._deficit = 0
