"""`--role bucket`: decode a share of the input partitions, and send their parcels to the detectors."""

import math
import time
import uuid
from collections import defaultdict
from contextlib import ExitStack, closing, suppress
from heapq import nlargest
from typing import Any

import msgspec
import numpy as np
from confluent_kafka import Consumer, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.event_time.pace import Pace
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.partition_dating import Dating
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.offsets import offsets_in
from ctd_worker.kafka.cluster.positions import Committed, committed
from ctd_worker.kafka.cluster.survey import Survey
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.cluster.transactions import Outgoing
from ctd_worker.kafka.reading.sources import FlowSource, encode_parcel
from ctd_worker.kafka.reading.starts import Starts
from ctd_worker.kafka.roles.context import POLL_SECONDS, Context
from ctd_worker.kafka.state.migration import read_dating
from ctd_worker.logs import log

_COMMIT_SECONDS = 0.5
_FEEDS_NOTED = 24
"""Kafka allows 4,096 bytes for the note on an offset."""
_PROCESS_ID = uuid.uuid4().hex
"""Fixed for the process, so that a new producer settles the transaction that the last one left open."""


def has_run_before(clients: Clients, admin: AdminClient, settings: KafkaSettings, survey: Survey) -> bool:
    """If so, a partition with no offset is new, and has nothing old in it to skip.

    The group's offsets alone cannot tell: Kafka deletes them with their topic.
    """
    inputs, slabs = TopicSet(settings.input_topics), TopicSet((settings.slab_topic,))
    if any(offsets_in(admin, slabs, survey.of(slabs).partitions, end=True).values()):
        return True
    with closing(clients.consumer(settings.group, isolation_level="read_uncommitted")) as onlooker:
        return bool(committed(onlooker, inputs, survey.of(inputs).partitions))


def abridged(dating: Dating) -> Dating:
    """With the largest offsets and delays alone. A successor learns the others anew from their records."""
    replace = msgspec.structs.replace
    clocks = nlargest(_FEEDS_NOTED, dating.feed_clocks.clocks, lambda clock: abs(clock.offset))
    delays = nlargest(_FEEDS_NOTED, dating.tardiness.delays, lambda delay: delay.seconds)
    return replace(
        dating,
        feed_clocks=replace(dating.feed_clocks, clocks=tuple(sorted(clocks))),
        tardiness=replace(dating.tardiness, delays=tuple(sorted(delays))),
    )


class BucketRole:
    """It keeps nothing between commits but what fits beside its offsets, so any member can take over.

    Each offset's note gives `dating` (see Intake), and `mark`, the partition's event time, or `idle`. From
    the marks all members know the slowest partition, and hold back their own to spare the detectors' memory.
    """

    def __init__(self, context: Context) -> None:
        config, clients = context.config, context.clients
        self._context = context
        self._outbox: defaultdict[int, list[Outgoing]] = defaultdict(list)
        self._pace = Pace()
        self._marks: dict[int, float] = {}
        self._group: dict[int, Committed] = {}
        self._inputs = TopicSet(config.kafka.input_topics)
        self._partitions = context.probe.latest.of(self._inputs).partitions
        self._goals = context.goals(self._inputs)
        self._joined = self._admitted = False
        self._committed_at = 0.0
        self._retrying = False
        with ExitStack() as resources:
            self._member = clients.consumer(config.kafka.group)
            resources.callback(self._member.close)
            # A read_committed client's request for offsets would wait for every member's open transaction.
            self._onlooker = clients.consumer(config.kafka.group, isolation_level="read_uncommitted")
            resources.callback(self._onlooker.close)
            self._transactions = context.transactions(
                f"{config.kafka.group}-bucket-{_PROCESS_ID}", self._member
            )
            resources.callback(self._transactions.close)
            self._source = FlowSource(self._member, config, self._inputs, context.metrics)
            self._reader = self._source.reader
            present = [topic for topic in self._inputs.names if topic in context.probe.latest.ids]
            self._member.subscribe(present, self._on_assign, self._on_revoke, self._on_lost)
            self._resources = resources.pop_all()

    def turn(self, survey: Survey | None, *, can_commit: bool) -> bool:
        self._transactions.serve_callbacks()
        self._onlooker.poll(0)
        for parcel in self._source.parcels(POLL_SECONDS, survey):
            self._post(parcel)
        if self._joined and not self._admitted and self._context.guard.admits():
            self._admitted = True
            self._context.health.mend("starting")
        if survey:
            self._follow(survey)
        if time.monotonic() - self._committed_at >= _COMMIT_SECONDS and can_commit:
            self.commit()
        stalled = self._retrying or not (can_commit and self._admitted)
        self._reader.pause_only(
            self._reader.cursors.keys() if stalled else self._pace.paused(self._slowest())
        )

        # The whole group must be done: a member that has died may yet leave its partitions to this one.
        return self._goals is not None and all(
            partition in self._group and self._group[partition].position.offset >= goal
            for partition, goal in self._goals.items()
        )

    def commit(self) -> None:
        if not (self._outbox and self._admitted):
            return
        for partition in list(self._outbox):
            self._post(Parcel(partition, sealed_at=time.time()), self._reader.cursors[partition].done)
        records = [record for records in self._outbox.values() for record in records]
        offsets = {
            partition: Committed(self._reader.cursors[partition].saved, self._note(partition))
            for partition in self._outbox
        }
        letters = self._source.dead_letters
        self._retrying = not self._transactions.commit(records + letters.since({}), self._inputs, offsets)
        self._committed_at = time.monotonic()
        if not self._retrying:
            self._outbox.clear()
            letters.clear()

    def close(self) -> None:
        self._resources.close()

    def _follow(self, survey: Survey) -> None:
        self._partitions = survey.of(self._inputs).partitions
        self._context.metrics.lag.set(self._reader.lag)
        self._source.intake.report_to(self._context.health)
        with suppress(KafkaException):
            self._group = committed(self._onlooker, self._inputs, self._partitions, timeout=2)
        others = [at.note for number, at in self._group.items() if number not in self._reader.cursors]
        self._source.intake.dating_elsewhere = list(map(read_dating, others))

    def _post(self, parcel: Parcel, covered: int = -1) -> None:
        config, shards, partition = self._context.config, self._context.shards, parcel.partition
        for number, piece in enumerate(parcel.shards(shards, config.detector.max_pairs)):
            value = encode_parcel(piece, config.timing.step, shards, covered)
            self._outbox[partition].append(
                Outgoing(config.kafka.slab_topic, b"%d" % partition, value, number)
            )
        if len(parcel.times):
            self._marks[partition] = float(np.median(parcel.times))
            self._pace.note(partition, self._marks[partition], len(parcel.times))

    def _note(self, partition: int) -> dict[str, Any]:
        note = self._pace_note(partition)
        if dating := self._source.intake.dating.get(partition):
            note["dating"] = msgspec.to_builtins(abridged(dating))
        return note

    def _pace_note(self, partition: int) -> dict[str, Any]:
        cursor = self._reader.cursors[partition]
        note: dict[str, Any] = {}
        if math.isfinite(mark := self._marks.get(partition, -math.inf)):
            note["mark"] = mark
        if cursor.finished or cursor.at_end_for >= self._context.config.timing.idle_timeout:
            note["idle"] = True
        return note

    def _slowest(self) -> float:
        notes = {partition: at.note for partition, at in self._group.items()}
        notes |= {partition: self._pace_note(partition) for partition in self._reader.cursors}
        active = [notes.get(partition, {}) for partition in self._partitions]
        return min((note.get("mark", -math.inf) for note in active if "idle" not in note), default=math.inf)

    def _on_assign(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        context, inputs = self._context, self._inputs
        numbers, starts, survey = sorted(inputs.numbers(partitions)), {}, context.probe.latest
        if numbers:
            # This waits until a dead owner's open transaction has been settled.
            found = committed(member, inputs, numbers, timeout=60)
            saved = {n: found[n].position if n in found else context.fresh_start(inputs, n) for n in numbers}
            with closing(context.clients.consumer(context.config.kafka.group)) as consumer:
                starts = Starts(context.admin, consumer, inputs, survey).choose(saved, context.metrics)
            for number, at in found.items():
                self._source.intake.dating[number] = read_dating(at.note)
                self._marks[number] = at.note.get("mark", -math.inf)
            log.info("reading partitions %s", ", ".join(map(inputs.label, numbers)))
        self._reader.add(starts, self._goals, survey.of(inputs).offline)
        self._joined = True

    def _on_lost(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        self._joined = self._admitted = False
        self._context.lost_the_group()
        self._on_revoke(member, partitions)

    def _on_revoke(self, _member: Consumer, partitions: list[TopicPartition]) -> None:
        """The next owner starts from the last commit, and redoes the rest."""
        numbers = self._inputs.numbers(partitions)
        self._reader.remove(numbers)
        for number in numbers:
            self._outbox.pop(number, None)
            self._source.dead_letters.discard(number)
            self._source.intake.dating.pop(number, None)
            self._pace.forget(number)
        self._retrying = self._retrying and bool(self._outbox)
        if not self._reader.cursors:
            self._context.metrics.exporters.forget()
