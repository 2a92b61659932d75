"""`--role bucket`: decode a share of the input partitions, and send their parcels to the detectors."""

import math
import time
import uuid
from collections import defaultdict
from contextlib import ExitStack, suppress
from typing import Any

import msgspec
import numpy as np
from confluent_kafka import Consumer, KafkaException, TopicPartition

from ctd_worker.kafka.cluster.positions import Committed, committed, starting_offsets
from ctd_worker.kafka.cluster.probe import Ends
from ctd_worker.kafka.cluster.transactions import Outgoing, Transactions
from ctd_worker.kafka.reading.sources import FlowSource, encode_parcel
from ctd_worker.kafka.roles.context import POLL_SECONDS, Context
from ctd_worker.kafka.state.migration import read_dating
from ctd_worker.logs import log
from ctd_worker.steps.pace import Pace
from ctd_worker.steps.parcel import Parcel

_COMMIT_SECONDS = 0.5
_PROCESS_ID = uuid.uuid4().hex
"""Fixed for the process, so that a new producer settles the transaction that the last one left open."""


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
        self._partitions = list(context.ends_at_start)
        self._first_partitions = len(self._partitions)
        self._committed_at = 0.0
        self._retrying = False
        with ExitStack() as resources:
            self._member = clients.consumer(config.kafka.group)
            resources.callback(self._member.close)
            # A read_committed client's request for offsets would wait for every member's open transaction.
            self._onlooker = clients.consumer(config.kafka.group, isolation_level="read_uncommitted")
            resources.callback(self._onlooker.close)
            producer = clients.producer(f"{config.kafka.group}-bucket-{_PROCESS_ID}")
            self._transactions = Transactions(producer, self._member, context.metrics)
            resources.callback(self._transactions.close)
            self._source = FlowSource(self._member, config, context.metrics)
            self._reader = self._source.reader
            self._member.subscribe([self._reader.topic], self._on_assign, self._on_revoke, self._on_revoke)
            self._resources = resources.pop_all()

    def turn(self, ends: Ends | None, *, broker_up: bool) -> bool:
        self._transactions.serve_callbacks()
        self._onlooker.poll(0)
        for parcel in self._source.parcels(POLL_SECONDS, ends[self._reader.topic] if ends else None):
            self._post(parcel)
        if ends:
            self._partitions = list(ends[self._reader.topic])
            self._context.metrics.lag.set(self._reader.lag)
            with suppress(KafkaException):
                self._group = committed(self._onlooker, self._reader.topic, self._partitions, timeout=2)
            others = [at.note for number, at in self._group.items() if number not in self._reader.cursors]
            presents = (read_dating(note).slow_clock.present for note in others)
            self._source.intake.present_elsewhere = max(presents, default=0.0)
        if time.monotonic() - self._committed_at >= _COMMIT_SECONDS and broker_up:
            self.commit()
        stalled = self._retrying or not broker_up
        self._reader.pause_only(
            self._reader.cursors.keys() if stalled else self._pace.paused(self._slowest())
        )

        goals = self._context.goals
        # The whole group must be done: a member that has died may yet leave its partitions to this one.
        return goals is not None and all(
            partition in self._group and self._group[partition].offset >= goal
            for partition, goal in goals.items()
        )

    def commit(self) -> None:
        if not self._outbox:
            return
        for partition in list(self._outbox):
            self._post(Parcel(partition, sealed_at=time.time()), self._reader.cursors[partition].done)
        records = [record for records in self._outbox.values() for record in records]
        offsets = {
            partition: Committed(self._reader.cursors[partition].done, self._note(partition))
            for partition in self._outbox
        }
        letters = self._source.dead_letters
        self._retrying = not self._transactions.commit(
            records + letters.since({}), self._reader.topic, offsets
        )
        self._committed_at = time.monotonic()
        if not self._retrying:
            self._outbox.clear()
            letters.clear()

    def close(self) -> None:
        self._resources.close()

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
        cursor = self._reader.cursors[partition]
        note: dict[str, Any] = {"first_partitions": self._first_partitions}
        if math.isfinite(mark := self._marks.get(partition, -math.inf)):
            note["mark"] = mark
        if dating := self._source.intake.dating.get(partition):
            note["dating"] = msgspec.to_builtins(dating)
        if cursor.finished or cursor.at_end_for >= self._context.config.timing.idle_timeout:
            note["idle"] = True
        return note

    def _slowest(self) -> float:
        notes = {partition: at.note for partition, at in self._group.items()}
        notes |= {partition: self._note(partition) for partition in self._reader.cursors}
        active = [notes.get(partition, {}) for partition in self._partitions]
        return min((note.get("mark", -math.inf) for note in active if "idle" not in note), default=math.inf)

    def _on_assign(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        context, topic = self._context, self._reader.topic
        numbers = [place.partition for place in partitions]
        starts: dict[int, int] = {}
        if numbers:
            # This waits until a dead owner's open transaction has been settled.
            found = committed(member, topic, numbers, timeout=60)
            # A partition added since the group first started has nothing old in it to skip.
            group = committed(self._onlooker, topic, self._partitions)
            counts = [at.note.get("first_partitions", len(group)) for at in group.values()]
            self._first_partitions = min(counts, default=self._first_partitions)
            fresh = {
                number: end for number, end in context.fresh_start.items() if number < self._first_partitions
            }
            saved = {
                number: found[number].offset if number in found else fresh.get(number) for number in numbers
            }
            starts = starting_offsets(context.admin, topic, saved, context.metrics)
            for number, at in found.items():
                self._source.intake.dating[number] = read_dating(at.note)
                self._marks[number] = at.note.get("mark", -math.inf)
            log.info("reading partitions %s of %s", ", ".join(map(str, sorted(numbers))), topic)
        self._reader.add(starts, context.goals)

    def _on_revoke(self, _member: Consumer, partitions: list[TopicPartition]) -> None:
        """Revoked and lost are alike: the next owner starts from the last commit, and redoes the rest."""
        numbers = [place.partition for place in partitions]
        self._reader.remove(numbers)
        for number in numbers:
            self._outbox.pop(number, None)
            self._source.dead_letters.discard(number)
            self._source.intake.dating.pop(number, None)
            self._pace.forget(number)
        self._retrying = self._retrying and bool(self._outbox)
