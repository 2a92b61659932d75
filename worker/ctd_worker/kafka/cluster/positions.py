"""How far each partition has been read, as the consumer group stores it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition

from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.topic_set import TopicSet

NO_EPOCH = -1


@dataclass(frozen=True, slots=True)
class Position:
    """An offset, and what tells whether it still means the same record."""

    offset: int
    """The first that is unread. OFFSET_BEGINNING or OFFSET_END, if the partition has never answered."""
    epoch: int = NO_EPOCH
    """The leader epoch of the last record read. Records written after a truncation have a later one."""
    topic_id: str = ""
    """Empty if unknown."""

    def is_of(self, topic_id: str) -> bool:
        return not (self.topic_id and topic_id) or self.topic_id == topic_id


@dataclass(frozen=True, slots=True)
class Committed:
    """A group offset, and the small JSON object that the worker keeps in its metadata."""

    position: Position
    note: dict[str, Any] = field(default_factory=dict)

    def place(self, topics: TopicSet, number: int) -> TopicPartition:
        note = self.note | {"epoch": self.position.epoch, "topic_id": self.position.topic_id}
        return TopicPartition(*topics.locate(number), self.position.offset, json.dumps(note))


def committed(
    consumer: Consumer, topics: TopicSet, numbers: Sequence[int], timeout: float = CALL_TIMEOUT
) -> dict[int, Committed]:
    """The group's offsets, for those partitions that have one."""
    found = {}
    for place in consumer.committed([topics.place(number) for number in numbers], timeout):
        if place.error is not None:
            raise KafkaException(place.error)
        if place.offset >= 0:
            note = _read_note(place.metadata)
            position = Position(place.offset, note.pop("epoch", NO_EPOCH), note.pop("topic_id", ""))
            found[topics.number(place.topic, place.partition)] = Committed(position, note)
    return found


def _read_note(metadata: str | None) -> dict[str, Any]:
    """Other tools may have committed the offset, with any metadata or none."""
    try:
        note = json.loads((metadata or "").rstrip("\0"))
    except ValueError:
        return {}
    return note if isinstance(note, dict) else {}
