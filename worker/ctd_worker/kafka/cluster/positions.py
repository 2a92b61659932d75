"""Where to start reading each partition."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.probe import offsets_at
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics


@dataclass(frozen=True, slots=True)
class Committed:
    """A group offset, and the small JSON object that the worker keeps in its metadata."""

    offset: int
    note: dict[str, Any]


def committed(
    consumer: Consumer, topic: str, partitions: Sequence[int], timeout: float = CALL_TIMEOUT
) -> dict[int, Committed]:
    """The group's offsets, for those partitions that have one."""
    found = {}
    for place in consumer.committed([TopicPartition(topic, number) for number in partitions], timeout):
        if place.error is not None:
            raise KafkaException(place.error)
        if place.offset >= 0:
            found[place.partition] = Committed(place.offset, _read_note(place.metadata))
    return found


def starting_offsets(
    admin: AdminClient, topic: str, saved: Mapping[int, int | None], metrics: Metrics
) -> dict[int, int]:
    """Each partition's saved offset if it can still be read; with None, the partition's beginning."""
    first = offsets_at(admin, topic, list(saved), end=False)
    ends = offsets_at(admin, topic, list(saved), end=True)
    starts = {}
    for partition, offset in saved.items():
        if offset is None:
            offset = first[partition]
        elif offset < first[partition]:
            lost = first[partition] - offset
            metrics.lost_offsets.inc(lost)
            log.error("retention removed %d offsets of %s[%d] before they were read", lost, topic, partition)
            offset = first[partition]
        elif offset > ends[partition]:
            log.error(
                "%s[%d] ends before the saved offset %d, so it was recreated or truncated; reading it from "
                "its beginning",
                topic,
                partition,
                offset,
            )
            offset = first[partition]
        starts[partition] = offset
    return starts


def _read_note(metadata: str | None) -> dict[str, Any]:
    """Other tools may have committed the offset, with any metadata or none."""
    try:
        note = json.loads((metadata or "").rstrip("\0"))
    except ValueError:
        return {}
    return note if isinstance(note, dict) else {}
