"""One model with its input, its output and its snapshots."""

import math
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime

import msgspec
from confluent_kafka import Consumer, KafkaException

from ctd_worker.detect.events import Event
from ctd_worker.event_time.pace import Pace
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.kafka.cluster.offsets import offsets_in
from ctd_worker.kafka.cluster.positions import Committed, Position
from ctd_worker.kafka.cluster.survey import Survey
from ctd_worker.kafka.cluster.transactions import Outgoing
from ctd_worker.kafka.live_settings import differences
from ctd_worker.kafka.reading.sources import FlowSource, SlabSource, Source, retrace
from ctd_worker.kafka.roles.cadence import Cadence
from ctd_worker.kafka.roles.context import Context
from ctd_worker.kafka.roles.reconciling import reconcile
from ctd_worker.kafka.roles.resumption import plan_resumption, settings_to_resume_with
from ctd_worker.kafka.roles.stall import StallReporter
from ctd_worker.kafka.state.restore import fixed_settings, restore
from ctd_worker.kafka.state.schema import Snapshot
from ctd_worker.kafka.state.settings import store_settings
from ctd_worker.logs import log
from ctd_worker.pipeline import Pipeline


class Shard:
    """Nothing leaves it but through `_commit`, which stores events, offsets and state as one.

    The state is a snapshot, or a page of the journal that leads on from the last one. So after any failure
    the state topic has the whole truth: a new Shard retraces the journal in silence, and carries on.
    """

    def __init__(self, context: Context, number: int, member: Consumer, survey: Survey) -> None:
        """Fence the previous owner, then restore. `member` holds the shard in the group."""
        self._context = context
        self._number = number
        self._member = member
        self._open(survey)

    def _open(self, survey: Survey) -> None:
        context, number, member = self._context, self._number, self._member
        config, metrics = context.config, context.metrics
        self._direct = config.kafka.role == "all"
        self._events: list[Event] = []
        self._pace = Pace()
        self._cadence = Cadence(config.kafka.commit_interval)
        self._saved: object = None
        self._in_snapshot: object = None
        self._retrying = False
        self._closed_last_step = False
        self._must_repeat_snapshot = False
        self._topic_ids = survey.ids
        with ExitStack() as resources:
            self._transactions = context.transactions(f"{config.kafka.model_group}-model-{number}", member)
            resources.callback(self._transactions.close)
            restored = restore(context, number)
            for damage in restored.damage:
                log.error("%s", damage)
            metrics.snapshot_fallbacks.inc(bool(restored.damage))
            self._store, self._journal, snapshot = restored.store, restored.journal, restored.snapshot
            self.is_restored = snapshot is not None
            self._settings_are_unknown = snapshot is not None and snapshot.in_force is None

            consumer = context.clients.consumer(config.kafka.model_group)
            resources.callback(consumer.close)
            self._inputs = restored.inputs
            self._stall = StallReporter(config.timing, self._inputs, context.health)
            self._goals = context.goals(self._inputs)
            self._resumption = plan_resumption(context, number, consumer, survey, restored)
            config = self._config = settings_to_resume_with(config, snapshot, self._resumption)
            self.pipeline = Pipeline(
                config.detector, config.timing, metrics, snapshot.pipeline if snapshot else None
            )
            state = self._resumption.source
            self.source: Source = (
                FlowSource(consumer, config, self._inputs, metrics, state, self._journal.note)
                if self._direct
                else SlabSource(consumer, config, context.shards, metrics, state, self._journal.note)
            )
            reader = self.source.reader
            offline = survey.of(reader.topics).offline
            reader.add(self._resumption.starts, self._goals if self._direct else None, offline)
            self._partitions = set(survey.of(self._inputs).partitions)
            self._heard_from = set(snapshot.pipeline.steps.clocks if snapshot else ())
            """Partitions that steps may be waiting for, and that may no longer exist."""
            self._to_retrace = deque(self._resumption.cuts)
            self._redo_may_differ = self._settings_are_unknown and bool(self._to_retrace)
            if not self._to_retrace:
                self._go_live()
            self._resources = resources.pop_all()

    def turn(self, timeout: float, survey: Survey | None, *, can_commit: bool) -> bool:
        """Read, detect, and commit if it is time. Returns True once the goals are reached and committed."""
        self._transactions.serve_callbacks()
        if survey:
            self._report_health(survey)
        if self._to_retrace:
            self._retrace(timeout, survey)
            return False
        if not (self._retrying or self._reads_as_before or self._follow_settings(timeout)):
            return False
        if self._retrying or self._commit_is_due():
            # Nothing more is read until this is stored, so that what waits to be published stays bounded.
            if not (can_commit and self._commit()):
                self._retrying = True
                time.sleep(timeout)
            return False
        if self._reads_as_before:
            self._reopen(timeout, survey)
            return False
        if self._closed_last_step:
            return True
        if survey:
            self._follow_partitions(survey)
        self._read(timeout, survey)
        if self._goals is not None and self.source.reached(self._goals):
            self._events += self.pipeline.finish(for_ever=False)
            self._journal.whole = False
            self._closed_last_step = self._retrying = True
        self._reconcile()
        return False

    def save(self) -> None:
        """Commit a snapshot before leaving, so that the next run has nothing to redo."""
        if not self._to_retrace and (self._events or self._in_snapshot != self._progress):
            self._journal.whole = False
            self._commit()

    def close(self) -> None:
        self._stall.close()
        self._context.health.mend("input_refused")
        self._resources.close()

    @property
    def is_live(self) -> bool:
        """Whether the journal has been redone."""
        return not (self._to_retrace or self._reads_as_before)

    @property
    def _reads_as_before(self) -> bool:
        """Whether the input is read, for the journal's sake, with an earlier run's settings."""
        now = self._context.config
        return self._config.input != now.input or self._config.timing != now.timing

    def _reopen(self, timeout: float, survey: Survey | None) -> None:
        """The first commit after the redo had a snapshot, so this time there is no journal."""
        if survey and survey.settled:
            log.info("the work since the snapshot was redone as it was read then; now the new settings apply")
            self.close()
            self._open(survey)
        else:
            time.sleep(timeout)

    def _follow_settings(self, timeout: float) -> bool:
        """Take up new settings, and have them committed before more is read. False until they are known."""
        settings, pipeline, before = self._context.settings, self.pipeline, self._config.detector
        if not settings.wait_until_known(timeout):
            return False
        # Steps whose events are out must be judged again as they were, with or without a journal.
        if pipeline.first_open < pipeline.mute_before or self._closed_last_step:
            return True
        if (wanted := settings.wanted(before)) != before or self._settings_are_unknown:
            self._events += pipeline.change_settings(wanted)
            self._config, self._settings_are_unknown = replace(self._config, detector=wanted), False
            self._journal.whole, self._retrying = False, True
            self._must_repeat_snapshot = True
            if changed := differences(before, wanted):
                self._context.metrics.settings_changes.inc()
                log.info("shard %d has new settings in force: %s", self._number, ", ".join(changed))
        return True

    @property
    def _progress(self) -> object:
        return self.source.reader.offsets, self.pipeline.first_open

    def _commit_is_due(self) -> bool:
        unsaved = self._saved != self._progress
        journalled = self._in_snapshot != self._progress
        due = self._cadence.commit_is_due(events=bool(self._events), unsaved=unsaved, journalled=journalled)
        return due or self.source.dead_letters.full

    def _commit(self) -> bool:
        began = time.monotonic()
        settings, metrics, reader = self._context.config.kafka, self._context.metrics, self.source.reader
        snapshot = []
        if self._cadence.wants_snapshot() or not self._journal.whole:
            snapshot = self._store.records_for(self._snapshot())
        state = (
            snapshot + self._journal.tombstones() if snapshot else self._journal.page(self._store.sequence)
        )
        records = [
            *(
                Outgoing(settings.output_topic, e.victim.encode(), msgspec.json.encode(e))
                for e in self._events
            ),
            *self.source.dead_letters.since(self._resumption.lettered),
            *(Outgoing(settings.state_topic, key, value, self._number) for key, value in state),
        ]
        if not self._transactions.commit(records, reader.topics, self._offsets()):
            return False

        self._saved, self._retrying = self._progress, False
        self._journal.committed(snapshot=bool(snapshot))
        self._cadence.committed(began, snapshot=bool(snapshot))
        if snapshot:
            self._store.committed(snapshot)
            self._in_snapshot = self._saved
            metrics.snapshot_bytes.set(sum(len(value or b"") for _, value in snapshot))
        metrics.state_bytes.inc(sum(len(value or b"") for _, value in state))
        for event in self._events:
            self._report(event)
        self._events.clear()
        self.source.dead_letters.clear()
        if self._must_repeat_snapshot:
            # The older snapshot must have the new settings too, or a fallback would judge by the old ones.
            self._journal.whole, self._retrying, self._must_repeat_snapshot = False, True, False
        return True

    def _snapshot(self) -> Snapshot:
        reader = self.source.reader
        read = (*self._inputs.names, *reader.topics.names)
        return Snapshot(
            fixed_settings(self._context, self._inputs),
            reader.offsets,
            {partition: cursor.epoch for partition, cursor in reader.cursors.items()},
            {topic: topic_id for topic, topic_id in self._topic_ids.items() if topic in read},
            self.source.to_state(),
            self.pipeline.to_state(),
            None if self._settings_are_unknown else store_settings(self._config),
        )

    def _offsets(self) -> dict[int, Committed]:
        """They say how far the output has got, which may be past the state after a fallback."""
        published = max(self.pipeline.first_open, self.pipeline.mute_before)
        note = {"published_before": published, "silenced": self.pipeline.silenced}
        offsets = {}
        for partition, cursor in self.source.reader.cursors.items():
            lettered = self._resumption.lettered.get(partition, cursor.done)
            position = (
                Position(lettered, topic_id=cursor.topic_id) if lettered > cursor.done else cursor.saved
            )
            offsets[partition] = Committed(position, note if math.isfinite(published) else {})
        return offsets

    def _report(self, event: Event) -> None:
        metrics = self._context.metrics
        metrics.events.labels(event.event).inc()
        # A simulation's steps may end in the future, and the sum of a histogram must not fall.
        if (delay := time.time() - datetime.fromisoformat(event.time).timestamp()) >= 0:
            metrics.event_delay.observe(delay)
        if event.event != "update":
            cause = f", ended by {event.ended_by}" if event.ended_by else ""
            log.info(
                "%s of incident %s on %s at %s%s", event.event, event.id, event.victim, event.time, cause
            )

    def _retrace(self, timeout: float, survey: Survey | None) -> None:
        """All that this work gives is already published, unless the snapshot had no settings."""
        reader, pipeline, due = self.source.reader, self.pipeline, self._to_retrace[0]
        is_awaited = reader.cursors[due.partition].position < due.end
        if survey and is_awaited and due.partition in survey.of(reader.topics).offline:
            raise KafkaException(f"{reader.topics.label(due.partition)} went offline before it was redone")
        published = self._resumption.published_before
        for parcel in retrace(self.source, self._to_retrace, timeout):
            self._heard_from.add(parcel.partition)
            pipeline.mute_before, first_open = (
                math.inf if published is None else published,
                pipeline.first_open,
            )
            events = pipeline.accept(parcel)
            if pipeline.first_open < first_open:
                # Event time started anew, and `published` counts steps as they were numbered after that.
                self._events.clear()
            elif not pipeline.silenced:
                self._events += events
        pipeline.mute_before = -math.inf
        if not self._to_retrace:
            self._go_live()

    def _go_live(self) -> None:
        self.pipeline.forget_silence()
        self.pipeline.expect(self._partitions)
        # After a fallback to an older snapshot, or without a whole journal, the stretch up to the group's
        # offsets is worked through again in silence: its events and dead letters are already out.
        published = self._resumption.published_before
        if published is not None and published > self.pipeline.first_open:
            self.pipeline.mute_before = published
            self._redo_may_differ = True
        elif self._resumption.silenced:
            self.pipeline.end_by_silence()
        self._reconcile()

    def _reconcile(self) -> None:
        """Once a redo that may differ from the first run has passed all that was published."""
        if self._redo_may_differ and self.pipeline.first_open >= self.pipeline.mute_before:
            self._events = reconcile(self._config, self.pipeline, self._events)
            self._redo_may_differ, self._journal.whole, self._retrying = False, False, True

    def _follow_partitions(self, survey: Survey) -> None:
        """Make steps wait for the input's new partitions, and not for those that are gone."""
        reader = self.source.reader
        if added := set(survey.of(self._inputs).partitions) - self._partitions:
            log.info("the input has new partitions: %s", ", ".join(map(self._inputs.label, sorted(added))))
            if self._direct:
                reader.add(self._from_beginning(added, survey), self._goals)
            self._partitions |= added
            self.pipeline.expect(added)
            self._journal.whole = False
        # The slab topic may still hold parcels of a partition that is gone.
        if self._direct or reader.cursors[self._number].done >= self._resumption.backlog_end:
            for partition in sorted(self._heard_from - self._partitions):
                log.info("steps no longer wait for %s, which is gone", self._inputs.label(partition))
                self._events += self.pipeline.accept(Parcel(partition, gone=True))
                self._journal.whole = False
            self._heard_from.clear()

    def _from_beginning(self, partitions: set[int], survey: Survey) -> dict[int, Position]:
        firsts = offsets_in(self._context.admin, self._inputs, sorted(partitions), end=False)
        return {
            number: Position(first, topic_id=survey.ids[self._inputs.topic_of(number)])
            for number, first in firsts.items()
        }

    def _report_health(self, survey: Survey) -> None:
        if isinstance(self.source, FlowSource):
            self.source.intake.report_to(self._context.health)
        else:
            self._stall.note_ends(survey.of(self._inputs).ends)
        self._stall.look(self.pipeline, self.source.reader, None if self._to_retrace else self._partitions)

    def _read(self, timeout: float, survey: Survey | None) -> None:
        reader, pipeline = self.source.reader, self.pipeline
        done_before, records = sum(reader.offsets.values()), 0
        if not (self._events or survey):
            # Waking up is most of what a slow stream costs.
            timeout = max(timeout, self.source.leisure())
        for parcel in self.source.parcels(timeout, survey):
            records += len(parcel.times)
            self._heard_from.add(parcel.partition)
            self._stall.has_input |= bool(len(parcel.times))
            judged = pipeline.steps_judged
            self._events += pipeline.accept(parcel)
            self._cadence.worked(len(parcel.times), pipeline.steps_judged - judged, len(self._partitions))
            if self._direct and len(parcel.times):
                self._pace.note(parcel.partition, pipeline.progress(parcel.partition), len(parcel.times))
        if self._direct:
            self._cadence.passed_over(max(0, sum(reader.offsets.values()) - done_before - records))
            # Checked against the clocks themselves, which a reset turns back without the pace knowing.
            slowest = pipeline.slowest
            reader.pause_only({p for p in self._pace.paused(slowest) if pipeline.progress(p) > slowest})
