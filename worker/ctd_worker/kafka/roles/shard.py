"""One model with its input, its output and its snapshots."""

import math
import time
from collections import deque
from contextlib import ExitStack
from datetime import datetime

import msgspec
from confluent_kafka import Consumer

from ctd_worker.detect.events import Event
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.positions import Committed, committed, starting_offsets
from ctd_worker.kafka.cluster.probe import Ends, offsets_at
from ctd_worker.kafka.cluster.topics import require_topic
from ctd_worker.kafka.cluster.transactions import Outgoing, Transactions
from ctd_worker.kafka.reading.sources import FlowSource, SlabSource, Source, retrace
from ctd_worker.kafka.roles.cadence import Cadence
from ctd_worker.kafka.roles.context import Context
from ctd_worker.kafka.state.restore import fixed_settings, restore
from ctd_worker.kafka.state.schema import Cut, Snapshot
from ctd_worker.logs import log
from ctd_worker.pipeline import Pipeline
from ctd_worker.steps.pace import Pace


class Shard:
    """Nothing leaves it but through `_commit`, which stores events, offsets and state as one.

    The state is a snapshot, or a page of the journal that leads on from the last one. So after any failure
    the state topic has the whole truth: a new Shard retraces the journal in silence, and carries on.
    """

    def __init__(self, context: Context, number: int, member: Consumer) -> None:
        """Fence the previous owner, then restore. `member` holds the shard in the group."""
        config, metrics = context.config, context.metrics
        self._context = context
        self._number = number
        self._direct = config.kafka.role == "all"
        self._events: list[Event] = []
        self._pace = Pace()
        self._cadence = Cadence(config.kafka.commit_interval)
        self._saved: object = None
        self._in_snapshot: object = None
        self._retrying = False
        self._closed_last_step = False
        with ExitStack() as resources:
            producer = context.clients.producer(f"{config.kafka.model_group}-model-{number}")
            self._transactions = Transactions(producer, member, metrics)
            resources.callback(self._transactions.close)
            restored = restore(context, number)
            self._store, self._journal, snapshot = restored.store, restored.journal, restored.snapshot
            self.pipeline = Pipeline(
                config.detector, config.timing, metrics, snapshot.pipeline if snapshot else None
            )

            consumer = context.clients.consumer(config.kafka.model_group)
            resources.callback(consumer.close)
            state = snapshot.source if snapshot else None
            self.source: Source = (
                FlowSource(consumer, config, metrics, state, self._journal.note)
                if self._direct
                else SlabSource(consumer, config, context.shards, metrics, state, self._journal.note)
            )
            self._resume(consumer, snapshot, restored.cuts)
            self._resources = resources.pop_all()
        log.info(
            "active for shard %d, %s",
            number,
            "restored from its snapshot" if snapshot else "with a new model",
        )

    def turn(self, timeout: float, ends: Ends | None, *, broker_up: bool) -> bool:
        """Read, detect, and commit if it is time. Returns True once the goals are reached and committed."""
        self._transactions.serve_callbacks()
        if self._to_retrace:
            self._retrace(timeout)
            return False
        if self._retrying or self._commit_is_due():
            # Nothing more is read until this is stored, so that what waits to be published stays bounded.
            if not (broker_up and self._commit()):
                self._retrying = True
                time.sleep(timeout)
            return False
        if self._closed_last_step:
            return True
        self._read(timeout, ends)
        goals = self._context.goals
        if goals is not None and self.source.reached(goals):
            self._events += self.pipeline.finish(for_ever=False)
            self._journal.whole = False
            self._closed_last_step = self._retrying = True
        return False

    def save(self) -> None:
        """Commit a snapshot before a clean exit, so that the next run may have other settings."""
        if not self._to_retrace and (self._events or self._in_snapshot != self._progress):
            self._journal.whole = False
            self._commit()

    def close(self) -> None:
        self._resources.close()

    @property
    def _progress(self) -> object:
        return self.source.reader.offsets, self.pipeline.first_open

    def _commit_is_due(self) -> bool:
        unsaved = self._saved != self._progress
        due = self._cadence.commit_is_due(events=bool(self._events), unsaved=unsaved)
        return due or self.source.dead_letters.full

    def _commit(self) -> bool:
        began = time.monotonic()
        settings, metrics, reader = self._context.config.kafka, self._context.metrics, self.source.reader
        snapshot = []
        if self._cadence.wants_snapshot() or not self._journal.whole:
            parts = self.source.to_state(), self.pipeline.to_state()
            snapshot = self._store.records_for(
                Snapshot(fixed_settings(self._context), reader.offsets, *parts)
            )
        state = (
            snapshot + self._journal.tombstones() if snapshot else self._journal.page(self._store.sequence)
        )
        records = [
            *(
                Outgoing(settings.output_topic, e.victim.encode(), msgspec.json.encode(e))
                for e in self._events
            ),
            *self.source.dead_letters.since(self._lettered),
            *(Outgoing(settings.state_topic, key, value, self._number) for key, value in state),
        ]
        if not self._transactions.commit(records, reader.topic, self._offsets()):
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
        return True

    def _offsets(self) -> dict[int, Committed]:
        """They say how far the output has got, which may be past the state after a fallback."""
        published = max(self.pipeline.first_open, self.pipeline.mute_before)
        note = {"published_before": published, "silenced": self.pipeline.silenced}
        return {
            partition: Committed(
                max(offset, self._lettered.get(partition, 0)), note if math.isfinite(published) else {}
            )
            for partition, offset in self.source.reader.offsets.items()
        }

    def _report(self, event: Event) -> None:
        metrics = self._context.metrics
        metrics.events.labels(event.event).inc()
        # A simulation's steps may end in the future, and the sum of a histogram must not fall.
        if (delay := time.time() - datetime.fromisoformat(event.time).timestamp()) >= 0:
            metrics.event_delay.observe(delay)
        if event.event != "update":
            log.info("%s of incident %s on %s at %s", event.event, event.id, event.victim, event.time)

    def _resume(self, consumer: Consumer, snapshot: Snapshot | None, cuts: list[Cut]) -> None:
        context, reader = self._context, self.source.reader
        self._inputs = require_topic(context.admin, context.config.kafka.input_topic)
        partitions = self._inputs if self._direct else [self._number]
        # Otherwise the first fetch waits a second for librdkafka to look the partitions' leaders up.
        consumer.list_topics(reader.topic, timeout=CALL_TIMEOUT)
        in_group = committed(consumer, reader.topic, partitions)
        group_offsets = {partition: at.offset for partition, at in in_group.items()}
        saved = snapshot.offsets if snapshot else group_offsets
        if self._direct and not saved:
            saved = context.fresh_start
        self._start({partition: saved.get(partition) for partition in partitions})

        self._notes = [at.note for at in in_group.values() if snapshot and "published_before" in at.note]
        self._lettered = {p: at for p, at in group_offsets.items() if snapshot and at > saved.get(p, 0)}
        self._to_retrace = deque(cuts if self._can_retrace(cuts, saved) else ())
        if not self._to_retrace:
            self._go_live()

    def _can_retrace(self, cuts: list[Cut], saved: dict[int, int]) -> bool:
        """Not if retention, a new topic or `--until-end` keeps some of the journal's records from us."""
        reader = self.source.reader
        last = {cut.partition: cut.end for cut in cuts}
        if not last or not last.keys() <= reader.cursors.keys():
            return False
        ends = offsets_at(self._context.admin, reader.topic, list(last), end=True)
        return all(
            reader.cursors[partition].done == saved.get(partition)
            and end <= min(ends[partition], reader.cursors[partition].goal)
            for partition, end in last.items()
        )

    def _retrace(self, timeout: float) -> None:
        """All that this work gives is already published."""
        for parcel in retrace(self.source, self._to_retrace, timeout):
            self.pipeline.accept(parcel)
        if not self._to_retrace:
            self._go_live()

    def _go_live(self) -> None:
        self.pipeline.forget_silence()
        self.pipeline.expect(self._inputs)
        # After a fallback to an older snapshot, or without a whole journal, the stretch up to the group's
        # offsets is worked through again in silence: its events and dead letters are already out.
        published = max((note["published_before"] for note in self._notes), default=-math.inf)
        if published > self.pipeline.first_open:
            self.pipeline.mute_before = published
        elif any(note.get("silenced") for note in self._notes):
            self.pipeline.end_by_silence()

    def _start(self, saved: dict[int, int | None]) -> None:
        context, reader = self._context, self.source.reader
        starts = starting_offsets(context.admin, reader.topic, saved, context.metrics)
        reader.add(starts, context.goals if self._direct else None)

    def _read(self, timeout: float, ends: Ends | None) -> None:
        reader, pipeline = self.source.reader, self.pipeline
        if ends and (added := ends[self._context.config.kafka.input_topic].keys() - self._inputs):
            log.info("%s has %d new partitions", self._context.config.kafka.input_topic, len(added))
            self._inputs += added
            pipeline.expect(added)
            self._journal.whole = False
            if self._direct:
                self._start(dict.fromkeys(added))
        for parcel in self.source.parcels(timeout, ends[reader.topic] if ends else None):
            judged = pipeline.steps_judged
            self._events += pipeline.accept(parcel)
            self._cadence.worked(len(parcel.times), pipeline.steps_judged - judged)
            if self._direct and len(parcel.times):
                self._pace.note(parcel.partition, pipeline.progress(parcel.partition), len(parcel.times))
        if self._direct:
            # Checked against the clocks themselves, which a reset turns back without the pace knowing.
            slowest = pipeline.slowest
            reader.pause_only({p for p in self._pace.paused(slowest) if pipeline.progress(p) > slowest})
