"""Reads the detections topic. It joins no group, so a restart waits for nobody."""

import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    TIMESTAMP_NOT_AVAILABLE,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import OffsetSpec

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.cluster.failures import cause_of, describe, heed
from ctd_worker.kafka.cluster.offsets import offsets_at
from ctd_worker.kafka.cluster.topics import require_topic
from ctd_worker.logs import Throttle, log
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.notices import Notice, parse_notice

_CHECK_INTERVAL = 2.0
_BATCH = 500


class EventFeed:
    """Call `begin` before `read`. After a KafkaException it is of no more use, and a new one must be made."""

    def __init__(self, settings: KafkaSettings, metrics: RespondMetrics) -> None:
        self.clients = Clients(settings)
        self._admin = self.clients.connect()
        self.group = f"{settings.group}-respond"
        self.topic = settings.output_topic
        partitions = require_topic(self._admin, self.topic)
        self.topic_id = str(self._describe().result().topic_id)
        """A topic that is deleted and made again has the same name, and another id."""
        self.history = offsets_at(self._admin, self.topic, partitions, end=True)
        """Where each partition ended when the pass began."""
        self.offsets = dict.fromkeys(partitions, 0)
        """The first offset of each partition that has not been read."""
        self.broker_up = True
        self._behind = set(partitions)
        self._until_end = settings.until_end
        self._metrics = metrics
        self._throttle = Throttle()
        self._check: Future[Any] | None = None
        self._next_check = 0.0
        self._counted = dict(self.history)
        self._consumer: Consumer | None = None

    def offsets_since(self, seconds: float) -> dict[int, int]:
        """Where each partition has its first message that was published at these epoch seconds or later."""
        spec = OffsetSpec.for_timestamp(max(0, int(seconds * 1000)))
        answers = self._admin.list_offsets(
            {TopicPartition(self.topic, number): spec for number in self.history},
            # Otherwise the events of a transaction that is still open would be passed over.
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=CALL_TIMEOUT,
        )
        found = {place.partition: answer.result().offset for place, answer in answers.items()}
        return {n: end if found[n] < 0 else min(found[n], end) for n, end in self.history.items()}

    def begin(self, offsets: Mapping[int, int]) -> None:
        """Read from these offsets on, or from the oldest that retention has left. It may be called again."""
        self.close()
        oldest = offsets_at(self._admin, self.topic, list(offsets), end=False)
        self.offsets, self._behind = dict(offsets), set(offsets)
        self._consumer = self.clients.consumer(self.group)
        # A consumer that does not yet know the leaders waits half a second before it fetches.
        self._consumer.list_topics(self.topic, timeout=CALL_TIMEOUT)
        self._consumer.assign(
            [
                TopicPartition(self.topic, n, at if at > oldest[n] else OFFSET_BEGINNING)
                for n, at in offsets.items()
            ]
        )

    @property
    def caught_up(self) -> bool:
        """Whether the history has been read."""
        return not self._behind

    def read(self, timeout: float) -> Iterator[Notice]:
        assert self._consumer is not None
        self._watch_topic()
        first = self._consumer.poll(timeout)
        for message in [] if first is None else [first, *self._consumer.consume(_BATCH, 0)]:
            partition, offset, error = message.partition() or 0, message.offset() or 0, message.error()
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                heed(error, self._throttle)
                continue
            if self._until_end and partition not in self._behind:
                continue
            # Transaction markers take offsets and are never delivered, so only the end passes the last one.
            self.offsets[partition] = offset if error else offset + 1
            if error or offset + 1 >= self.history[partition]:
                self._behind.discard(partition)
            if not error and (notice := self._parse(message, partition, offset)):
                yield notice

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
            self._consumer = None

    def _parse(self, message: Message, partition: int, offset: int) -> Notice | None:
        kind, milliseconds = message.timestamp()
        published = time.time() if kind == TIMESTAMP_NOT_AVAILABLE else min(time.time(), milliseconds / 1000)
        is_new = offset >= self._counted[partition]
        self._counted[partition] = max(self._counted[partition], offset + 1)
        try:
            notice = parse_notice(message.value() or b"", published, partition, offset)
        except ValueError as error:
            self._metrics.skipped.inc(is_new)
            if self._throttle.allows("foreign"):
                place = f"offset {offset} of {self.topic}[{partition}]"
                log.warning("skipped %s, which is not an event: %.200s", place, error)
            return None
        self._metrics.events.inc(is_new)
        return notice

    def _watch_topic(self) -> None:
        """Without waiting, learn whether the brokers answer and the topic is still the same."""
        self._admin.poll(0)
        if self._check is None:
            if time.monotonic() >= self._next_check:
                self._check = self._describe()
        elif self._check.done():
            check, self._check, self._next_check = self._check, None, time.monotonic() + _CHECK_INTERVAL
            self._take_description(check)

    def _describe(self) -> Future[Any]:
        return self._admin.describe_topics(TopicCollection([self.topic]), request_timeout=CALL_TIMEOUT)[
            self.topic
        ]

    def _take_description(self, check: Future[Any]) -> None:
        try:
            found = check.result()
        except KafkaException as error:
            if (cause := cause_of(error)) and cause.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise
            if self.broker_up:
                log.warning("Kafka does not answer (%s); waiting for it", describe(error))
            self.broker_up = False
            return
        if not self.broker_up:
            log.info("Kafka answers again")
        self.broker_up = True
        if str(found.topic_id) != self.topic_id or len(found.partitions) != len(self.offsets):
            raise KafkaException("the topic has new partitions, or was deleted and made again")
