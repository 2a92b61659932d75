"""Refused records on their way to the dead-letter topic."""

from collections.abc import Mapping

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.flows.rejects import Reject
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.cluster.transactions import Outgoing

MAX_VALUE_BYTES = 900_000
"""A longer record is cut here, to fit a topic's default limit. Its headers say where the whole of it is."""
_FULL_BYTES = 32 * 2**20
_OVERHEAD_BYTES = 600


class DeadLetters:
    """Those not yet committed."""

    def __init__(self, settings: KafkaSettings, inputs: TopicSet) -> None:
        self._inputs = inputs
        self._topic = settings.dead_letter_topic
        self._waiting: list[tuple[int, int, Outgoing]] = []
        self._size = 0

    def add(self, reject: Reject, partition: int, offset: int) -> None:
        topic, number_in_topic = self._inputs.locate(partition)
        value = reject.value and reject.value[:MAX_VALUE_BYTES]
        headers: dict[str, str | bytes | None] = {
            "reason": reject.reason,
            "detail": reject.detail,
            "topic": topic,
            "partition": str(number_in_topic),
            "offset": str(offset),
            "size": str(len(reject.value or b"")),
        }
        key = f"{topic}/{number_in_topic}/{offset}".encode()
        self._waiting.append((partition, offset, Outgoing(self._topic, key, value, headers=headers)))
        self._size += len(value or b"") + _OVERHEAD_BYTES

    @property
    def full(self) -> bool:
        return self._size >= _FULL_BYTES

    def since(self, offsets: Mapping[int, int]) -> list[Outgoing]:
        """The letters, but for those of records before these offsets."""
        return [letter for partition, offset, letter in self._waiting if offset >= offsets.get(partition, 0)]

    def discard(self, partition: int) -> None:
        self._waiting = [entry for entry in self._waiting if entry[0] != partition]

    def clear(self) -> None:
        self._waiting, self._size = [], 0
