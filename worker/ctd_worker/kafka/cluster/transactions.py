"""Publishes records and input offsets together or not at all."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition

from ctd_worker.kafka.cluster.failures import cause_of, describe, raise_if_lasting, within
from ctd_worker.kafka.cluster.positions import Committed
from ctd_worker.logs import Throttle, log
from ctd_worker.metrics import Metrics

_TIMEOUT = 25.0
_DEADLINE = 30.0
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

    def __init__(self, producer: Producer, member: Consumer, metrics: Metrics) -> None:
        self._producer = producer
        self._member = member
        self._metrics = metrics
        self._throttle = Throttle(10)
        producer.init_transactions(_TIMEOUT)

    def commit(self, records: Iterable[Outgoing], topic: str, offsets: Mapping[int, Committed]) -> bool:
        """True if all is stored; False if nothing is, and the same may be tried again.

        Raises KafkaException if the producer is fenced or the outcome is unknown. Then the caller must
        discard everything, this object included, and go by what Kafka holds.

        Offsets go in every transaction, changed or not: they carry the member's generation, so the
        coordinator refuses the commit of a worker that the group has replaced.
        """
        places = [
            TopicPartition(topic, number, at.offset, json.dumps(at.note)) for number, at in offsets.items()
        ]
        generation = self._member.consumer_group_metadata()
        stored = False
        try:
            stored = within(_DEADLINE, lambda: self._transact(records, places, generation))
        finally:
            self._metrics.commits.labels("committed" if stored else "failed").inc()
        return stored

    def serve_callbacks(self) -> None:
        self._producer.poll(0)

    def close(self) -> None:
        # A fenced producer raises its fatal error again from any call.
        with suppress(KafkaException):
            self._producer.purge(blocking=False)
            self._producer.poll(0)

    def _transact(self, records: Iterable[Outgoing], places: list[TopicPartition], generation: Any) -> bool:
        producer = self._producer
        producer.begin_transaction()
        try:
            for record in records:
                self._produce(record)
        except KafkaException as error:
            return self._abort(error)
        try:
            producer.send_offsets_to_transaction(places, generation, _TIMEOUT)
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
