"""Parcels to events: the one path that `run`, `replay` and `demo` share."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

from ctd_worker.bounds import Bound
from ctd_worker.detect.baselines.exporters import SILENT_SECONDS, UNSEEN_SECONDS
from ctd_worker.detect.events import Event
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.naming import Namer
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.quantities import Amounts
from ctd_worker.detect.renaming import NewIds, with_new_ids
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import Status
from ctd_worker.detect.witness import Witness
from ctd_worker.errors import UserError
from ctd_worker.event_time.assembler import Assembler, StoredSteps
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.timing import Timing
from ctd_worker.logs import Throttle, log
from ctd_worker.metrics import Metrics
from ctd_worker.steps.shedding import counts_before
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

_RATES_HOLD_SECONDS = 75.0
"""Incident rates fall to 0 after so much silence. It spans the minute between a long flow's records."""
OUTAGE_SECONDS = 300.0
"""Open incidents end once the input has been silent for this long, unless they wait for a named exporter."""
_BINS_TO_TELL = 5


class StoredPipeline(Part, tag=2, frozen=True):
    steps: StoredSteps
    detector: Any

    def __post_init__(self) -> None:
        # No state at all would be taken as a wish for a new detector.
        if self.detector is None or self.detector == {}:
            raise UserError("the stored snapshot cannot be read: its detector is empty")


class Pipeline:
    """Assembles steps, runs the detector on each, and accounts for both in metrics and the log."""

    def __init__(
        self,
        settings: DetectorSettings,
        timing: Timing,
        metrics: Metrics,
        state: StoredPipeline | None = None,
        on_step: Callable[[Slab, list[Event]], None] | None = None,
        witness: Witness | None = None,
    ) -> None:
        self._timing, self._witness = timing, witness
        self._build(settings, state)
        self.mute_before = -math.inf
        """Events of steps before this one were published by an earlier run, and are not returned again."""
        self.silenced = False
        """Whether a silence has ended the incidents since the last step."""
        self.steps_judged = 0
        self._metrics = metrics
        self._on_step = on_step
        self._throttle, self._silence_throttle = Throttle(), Throttle(UNSEEN_SECONDS)
        self._recent_steps: deque[int] = deque(maxlen=_BINS_TO_TELL + 1)
        if state and settings.detector == "residual":
            log.info("the stored model has learned %.1f of 8 days", self._status.days_learned)

    def _build(self, settings: DetectorSettings, state: StoredPipeline | None) -> None:
        self._policy, self._namer = Policy(settings), Namer(settings.customers, settings.labels)
        steps = state.steps if state else None
        self._assembler = Assembler(self._timing, settings.max_pairs, steps, self._policy.protects)
        self._detector = make_detector(
            settings, state.detector if state else None, time.perf_counter, self._witness
        )
        self._status = self._detector.status()

    def change_settings(self, settings: DetectorSettings) -> list[Event]:
        """Judge the steps to come by these, which must have the same `step` and `detector`.

        Steps that were put off are first judged by the old ones. Then the incidents end that the new ones
        close, under the names that their customers had.
        """
        events = self._detector.catch_up(self._policy)
        events = self._named(events + self._detector.change_policy(self._policy, Policy(settings)))
        self._account_for_model()
        self._build(settings, self.to_state())
        return self._named(events)

    def give_new_ids(self, ids: NewIds) -> None:
        """Go on with some open incidents under other ids, or without them."""
        state = self.to_state()
        self._build(self._policy.settings, StoredPipeline(state.steps, with_new_ids(state.detector, ids)))

    def accept(self, parcel: Parcel) -> list[Event]:
        events = self._detect(self._assembler.accept(parcel))
        silence, awaited = self._assembler.silence, self._status.awaited
        if awaited and silence >= SILENT_SECONDS and not self.silenced:
            self._warn_of_silence(awaited)
        if silence >= max(UNSEEN_SECONDS if awaited else OUTAGE_SECONDS, 2 * self._assembler.patience):
            events += self.end_by_silence()
        return events

    def end_by_silence(self) -> list[Event]:
        self.silenced = True
        put_off = self._detector.catch_up(self._policy)
        unpublished = [] if self.first_open < self.mute_before else put_off
        return self._named(unpublished + self._detector.end_incidents())

    def finish(self, *, for_ever: bool) -> list[Event]:
        """Close the last steps. Open incidents stay open: the input's end is not the attack's."""
        slabs = list(self._assembler.finish(for_ever=for_ever))
        return self._detect(slabs, last=slabs[-1] if for_ever and slabs else None)

    def expect(self, partitions: Iterable[int]) -> None:
        """Make steps wait for these partitions too, until they deliver or go idle."""
        self._assembler.expect(partitions)

    def forget_silence(self) -> None:
        """Call it after a restart: whatever was idle before may have a backlog."""
        self._assembler.forget_silence()

    def progress(self, partition: int) -> float:
        """The event time that a partition has reached, in epoch seconds."""
        return self._assembler.progress(partition)

    @property
    def slowest(self) -> float:
        """The progress of the partition that steps are waiting for."""
        return self._assembler.slowest

    @property
    def first_open(self) -> float:
        """The number of the first step that is not closed; -inf until one is."""
        return self._assembler.first_open

    def status(self) -> Status:
        status = self._detector.status()
        incidents = list(map(self._namer.incident, status.incidents))
        if self._assembler.silence >= max(_RATES_HOLD_SECONDS, self._assembler.patience):
            incidents = [incident.as_stopped() for incident in incidents]
        return replace(status, incidents=incidents)

    def to_state(self) -> StoredPipeline:
        return StoredPipeline(self._assembler.to_state(), self._detector.to_state())

    def _detect(self, slabs: Iterable[Slab], last: Slab | None = None) -> list[Event]:
        """No step is put off beyond the `last`."""
        events: list[Event] = []
        steps = 0
        for slab in slabs:
            began = time.perf_counter()
            found = self._detector.update(slab, self._policy)
            if slab is last:
                found += self._detector.catch_up(self._policy)
            found = self._named(found)
            self._metrics.update_duration.observe(time.perf_counter() - began)
            for view, seconds in self._detector.view_seconds.items():
                self._metrics.view_duration.labels(view).observe(seconds)
            steps += 1
            if slab.shed:
                self._metrics.shed_pairs.inc(slab.shed)
                self._metrics.bounds.reached(Bound.PAIRS, slab.shed)
            if self._on_step:
                self._on_step(slab, found)
            if slab.step >= self.mute_before:
                self.mute_before = -math.inf
                events += found
                self._count_traffic(slab)
            self._recent_steps.append(slab.step)
        if steps:
            self.silenced = False
            self.steps_judged += steps
            self._account_for_model()
            self._check_bins()
        self._account()
        return events

    def _named(self, events: list[Event]) -> list[Event]:
        named = list(map(self._namer.event, events))
        while self._namer.shortfall:
            self._metrics.bounds.reached(*self._namer.shortfall.popitem())
        return named

    def _count_traffic(self, slab: Slab) -> None:
        amounts = Amounts(counts_before(slab.rows, slab.shedding).T)
        self._metrics.traffic_packets.inc(float(amounts.record_packets.sum()))
        self._metrics.traffic_bytes.inc(float(amounts.record_bytes.sum()))

    def _account_for_model(self) -> None:
        before, now = self._status, self._detector.status()
        self._status = now
        self._metrics.evictions.inc(max(0, now.evictions - before.evictions))
        shortfall = now.shortfall - before.shortfall
        for bound, count in shortfall.items():
            self._metrics.bounds.reached(bound, count)
        self._metrics.week_evictions.inc(shortfall[Bound.WEEK])
        silences = now.silences - before.silences
        self._warn_of_silence(name for name, was_busy in silences if was_busy or name in now.awaited)
        if int(now.days_learned) > int(before.days_learned):
            log.info("the model has learned %d of 8 days", now.days_learned)

    def _warn_of_silence(self, exporters: Iterable[str]) -> None:
        for name in sorted(exporters):
            if self._silence_throttle.allows(name):
                log.warning(
                    "the exporter %s fell silent, or stopped giving its sampling rate, for over %.0fs: "
                    "attacks through it go unseen meanwhile, and its incidents wait for up to %.0f minutes",
                    name,
                    SILENT_SECONDS,
                    UNSEEN_SECONDS / 60,
                )

    def _check_bins(self) -> None:
        """Records in every nth step alone come from a collector that stamps a whole interval alike."""
        gaps = [later - earlier for earlier, later in pairwise(self._recent_steps)]
        regular = len(gaps) == _BINS_TO_TELL and min(gaps) >= 2 and max(gaps) - min(gaps) <= min(gaps) // 6
        if regular and self._throttle.allows("bins"):
            interval = sorted(gaps)[len(gaps) // 2] * self._timing.step
            log.warning(
                "the step is too short: records are dated only every %gs, so rates read too high; "
                "set --step %gs, or have the collector export flow times",
                interval,
                interval,
            )

    def _account(self) -> None:
        tally, metrics, allows = self._assembler.take_tally(), self._metrics, self._throttle.allows
        metrics.records.labels("accepted").inc(tally.accepted)
        metrics.records.labels("late").inc(tally.late)
        metrics.records.labels("future").inc(tally.future)
        metrics.carried.inc(tally.carried)
        metrics.forced_steps.inc(tally.forced_steps)
        metrics.bounds.reached(Bound.OPEN_ROWS, tally.forced_steps)
        metrics.clock_resets.inc(tally.clock_resets)
        if tally.late and allows("late"):
            log.warning(
                "dropped %d late records, up to %.0fs behind the rest: --lateness %gs is too short for "
                "this collector, or an exporter's clock is slow",
                tally.late,
                tally.lateness_needed,
                self._timing.max_lateness,
            )
        if tally.future and allows("future"):
            log.warning(
                "dropped %d records dated over %.0fs after those that follow them: an exporter's clock is "
                "fast, or the input is not in time order",
                tally.future,
                self._timing.horizon,
            )
        if tally.burst_interval:
            log.warning(
                "the collector seems to flush every %.0fs, and steps were closed between its bursts; now "
                "waiting %.0fs for the next. Make it flush more often, or set --lateness above its interval",
                tally.burst_interval,
                self._assembler.patience,
            )
        if tally.clock_resets:
            self.mute_before = -math.inf
            log.error(
                "most records were refused for their time, so event time starts anew from the next ones"
            )
