"""Asks the brokers where partitions begin and end."""

import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from typing import Any

from confluent_kafka import IsolationLevel, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.failures import raise_if_lasting
from ctd_worker.kafka.cluster.topic_set import TopicSet

_ATTEMPT_SECONDS = 4.0


def ask_offsets(
    admin: AdminClient, places: Iterable[TopicPartition], *, end: bool
) -> dict[TopicPartition, Future[Any]]:
    """The first offsets or the ends. An end counts open transactions: their records are still to come."""
    spec = OffsetSpec.latest() if end else OffsetSpec.earliest()
    return admin.list_offsets(
        dict.fromkeys(places, spec),
        isolation_level=IsolationLevel.READ_UNCOMMITTED,
        request_timeout=_ATTEMPT_SECONDS,
    )


def offsets_in(admin: AdminClient, topics: TopicSet, numbers: Sequence[int], *, end: bool) -> dict[int, int]:
    """Wait for `ask_offsets`. Raises KafkaException unless every partition answers."""
    deadline = time.monotonic() + CALL_TIMEOUT
    while numbers:
        answers = ask_offsets(admin, map(topics.place, numbers), end=end)
        try:
            offsets = [answer.result().offset for answer in answers.values()]
            return dict(zip(topics.numbers(answers), offsets, strict=True))
        except KafkaException as error:
            raise_if_lasting(error)
            # A partition that is new, or has just moved, is listed a moment before its leader answers.
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
    return {}


def offsets_at(admin: AdminClient, topic: str, partitions: Sequence[int], *, end: bool) -> dict[int, int]:
    """`offsets_in` for one topic."""
    return offsets_in(admin, TopicSet((topic,)), partitions, end=end)
