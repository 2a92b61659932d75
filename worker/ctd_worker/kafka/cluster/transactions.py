"""Publishes records and input offsets together or not at all."""

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition

from ctd_worker.health import Health
from ctd_worker.kafka.cluster.failures import cause_of, describe, raise_if_lasting, within
from ctd_worker.kafka.cluster.positions import Committed
from ctd_worker.kafka.cluster.probe import Probe
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.logs import Throttle, log
from ctd_worker.metrics import Metrics

_TIMEOUT = 25.0
_DEADLINE = 30.0
_OFFSETS_DEADLINE = 12.0
"""Sending offsets may hang for good if the group's coordinator dies. A cluster has a new one by then."""
_PATIENCE = 5.0
"""Seconds of trying before the worker counts as impaired. A rebalance aborts the odd transaction."""
_ANY_PARTITION = -1


@dataclass(frozen=True, slots=True)
class Outgoing:
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int = _ANY_PARTITION
    headers: dict[str, str | bytes | None] = field(default_factory=dict)


class Transactions:
    """A transactional producer. Making one fences any other with its id, and settles what that left open."""

    def __init__(
        self, producer: Producer, member: Consumer, probe: Probe, health: Health, metrics: Metrics
    ) -> None:
        self._producer = producer
        self._member = member
        self._probe = probe
        self._health = health
        self._metrics = metrics
        self._trying_since: float | None = None
        self._last_failure = "no answer"
        self._throttle = Throttle(10)
        producer.init_transactions(_TIMEOUT)

    def commit(self, records: Iterable[Outgoing], topics: TopicSet, offsets: Mapping[int, Committed]) -> bool:
        """True if all is stored; False if nothing is, and the same may be tried again.

        Raises KafkaException if the producer is fenced or the outcome is unknown. Then the caller must
        discard everything, this object included, and go by what Kafka holds.

        Offsets go in every transaction, changed or not: they carry the member's generation, so the
        coordinator refuses the commit of a worker that the group has replaced.
        """
        ids = self._probe.latest.ids
        places = [
            at.place(topics, number)
            for number, at in offsets.items()
            if at.position.topic_id == ids.get(topics.topic_of(number))
        ]
        generation = self._member.consumer_group_metadata()
        self._trying_since = self._trying_since or time.monotonic()
        stored = False
        try:
            stored = within(
                _DEADLINE, lambda: self._transact(records, places, generation), lambda: self._wait(ids)
            )
        finally:
            self._metrics.commits.labels("committed" if stored else "failed").inc()
        if stored:
            self._trying_since, self._last_failure = None, "no answer"
            self._health.mend("commits_failing", "commits succeed again", self)
        else:
            self._report_delay()
        return stored

    def serve_callbacks(self) -> None:
        self._producer.poll(0)

    def close(self) -> None:
        self._health.mend("commits_failing", owner=self)
        # A fenced producer raises its fatal error again from any call.
        with suppress(KafkaException):
            self._producer.purge(blocking=False)
            self._producer.poll(0)

    def _wait(self, topic_ids: dict[str, str]) -> None:
        if changed := self._probe.changed_since(topic_ids):
            raise KafkaException(f"the topic {', '.join(sorted(changed))} was deleted or made again")
        self._report_delay()

    def _report_delay(self) -> None:
        if self._trying_since and time.monotonic() - self._trying_since >= _PATIENCE:
            self._health.impair(
                "commits_failing",
                f"commits do not go through ({self._last_failure}), so events are held back; check the "
                "brokers, and the in-sync replicas of the worker's topics",
                self,
            )

    def _transact(self, records: Iterable[Outgoing], places: list[TopicPartition], generation: Any) -> bool:
        producer = self._producer
        producer.begin_transaction()
        try:
            for record in records:
                self._produce(record)
        except KafkaException as error:
            return self._abort(error)
        try:
            within(
                _OFFSETS_DEADLINE, lambda: producer.send_offsets_to_transaction(places, generation, _TIMEOUT)
            )
            producer.commit_transaction(_TIMEOUT)
        except KafkaException as error:
            cause = cause_of(error)
            if cause is None or not cause.txn_requires_abort():
                raise
            return self._abort(error)
        return True

    def _abort(self, error: KafkaException) -> bool:
        try:
            self._producer.abort_transaction(_TIMEOUT)
        finally:
            raise_if_lasting(error)
        self._last_failure = describe(error)
        if self._throttle.allows("aborted"):
            log.warning("a transaction was aborted, and will be tried again: %s", describe(error))
        return False

    def _produce(self, record: Outgoing) -> None:
        while True:
            try:
                self._producer.produce(
                    record.topic, record.value, record.key, partition=record.partition, headers=record.headers
                )
                return
            except BufferError:
                self._producer.poll(0.1)
