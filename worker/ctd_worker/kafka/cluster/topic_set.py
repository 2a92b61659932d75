"""Several topics that are read as one."""

from collections.abc import Iterable
from dataclasses import dataclass

from confluent_kafka import OFFSET_INVALID, TopicPartition

_STRIDE = 1_000_000
"""More partitions than any topic has."""


@dataclass(frozen=True, slots=True)
class TopicSet:
    """Gives every partition of its topics one number. The first topic's partitions keep their own.

    The numbers are stored, so the order of the names must be too.
    """

    names: tuple[str, ...]

    def __str__(self) -> str:
        return ",".join(self.names)

    def number(self, topic: str, partition: int) -> int:
        return self.names.index(topic) * _STRIDE + partition

    def numbers(self, places: Iterable[TopicPartition]) -> list[int]:
        return [self.number(place.topic, place.partition) for place in places]

    def locate(self, number: int) -> tuple[str, int]:
        """The topic, and Kafka's own number for the partition."""
        index, partition = divmod(number, _STRIDE)
        return self.names[index], partition

    def topic_of(self, number: int) -> str:
        return self.locate(number)[0]

    def place(self, number: int, offset: int = OFFSET_INVALID) -> TopicPartition:
        return TopicPartition(*self.locate(number), offset)

    def label(self, number: int) -> str:
        """For the log, such as `flows[2]`."""
        known = number < len(self.names) * _STRIDE
        return "{}[{}]".format(*self.locate(number)) if known else "a partition of another --input-topic"
