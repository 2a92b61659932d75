"""Reading a topic from its end towards its beginning, so that only what is wanted is read.

It goes by offsets alone, since a message's timestamp need not be the time that it tells of.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

from confluent_kafka import Consumer, IsolationLevel, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.cluster.failures import InputMovedError, describe, heed
from ctd_worker.kafka.cluster.offsets import offsets_at
from ctd_worker.kafka.cluster.topics import require_topic
from ctd_worker.logs import Throttle

_FIRST_WINDOW = 500
"""Offsets. Each window is read forward and held in memory, and the next is sized by what it held."""
_WINDOW_BYTES = 64 * 2**20
_BATCH = 100
_POLL_SECONDS = 0.02
_PATIENCE_SECONDS = 3 * CALL_TIMEOUT
"""It outlasts a change of a partition's leader."""


class Written(NamedTuple):
    partition: int
    offset: int
    time: float
    """Kafka's timestamp in epoch seconds, or the present if it has none."""
    value: bytes


@contextmanager
def look_back(settings: KafkaSettings, topic: str) -> Iterator[list[Iterator[Written]]]:
    """For each partition, its committed messages from the newest to the oldest. It joins no group.

    Raises UserError if the topic is missing or cannot be read.
    """
    clients = Clients(settings)
    admin = clients.connect()
    try:
        partitions = require_topic(admin, topic)
        # What the client fetches beyond a window is wasted, and so is its wait for more at the topic's end.
        limits = {"queued_max_messages_kbytes": 8192, "fetch_wait_max_ms": 10, "fetch_queue_backoff_ms": 1}
        with closing(clients.consumer(settings.group, None, **limits)) as consumer:
            extents = _extents(admin, topic, partitions)
            yield [_newest_first(consumer, admin, topic, number, extents[number]) for number in partitions]
    except KafkaException as error:
        raise UserError(f"cannot read {topic}: {describe(error)}") from None


def _newest_first(
    consumer: Consumer, admin: AdminClient, topic: str, partition: int, offsets: range
) -> Iterator[Written]:
    first, end, size = offsets.start, offsets.stop, _FIRST_WINDOW
    while end > first:
        start = max(end - size, first)
        try:
            window = _read(consumer, TopicPartition(topic, partition, start), end)
        except InputMovedError:
            first = offsets_at(admin, topic, [partition], end=False)[partition]
            if first <= start:
                raise
            # Retention has removed the oldest messages meanwhile.
            continue
        held = sum(len(message.value) for message in window)
        size = max(min(2 * size, size * _WINDOW_BYTES // max(held, 1)), _BATCH)
        end = start
        while window:
            yield window.pop()


def _extents(admin: AdminClient, topic: str, partitions: Sequence[int]) -> dict[int, range]:
    """The offsets of each partition, up to its end or its first open transaction."""
    firsts = offsets_at(admin, topic, partitions, end=False)
    places = {TopicPartition(topic, partition): OffsetSpec.latest() for partition in partitions}
    ends = admin.list_offsets(
        places, isolation_level=IsolationLevel.READ_COMMITTED, request_timeout=CALL_TIMEOUT
    )
    return {
        place.partition: range(firsts[place.partition], end.result().offset) for place, end in ends.items()
    }


def _read(consumer: Consumer, start: TopicPartition, end: int) -> list[Written]:
    consumer.assign([start])
    window: list[Written] = []
    throttle, last_heard = Throttle(), time.monotonic()
    while time.monotonic() - last_heard < _PATIENCE_SECONDS:
        for message in consumer.consume(_BATCH, _POLL_SECONDS):
            if (error := message.error()) is None:
                last_heard = time.monotonic()
                if (written := _as_written(message)).offset >= end:
                    return window
                window.append(written)
            elif error.code() == KafkaError._PARTITION_EOF:
                return window
            # No group is joined, so a login that may only read the topic will do.
            elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                heed(error, throttle)
    raise KafkaException(f"no answer in {_PATIENCE_SECONDS:g}s")


def _as_written(message: Message) -> Written:
    _, milliseconds = message.timestamp()
    seconds = milliseconds / 1000 if milliseconds > 0 else time.time()
    return Written(message.partition() or 0, message.offset() or 0, seconds, message.value() or b"")
