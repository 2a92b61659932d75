"""What the worker keeps of Kafka's messages, as columns, so that the client's objects are freed at once."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Self

import numpy as np
from confluent_kafka import Message
from numpy.typing import NDArray

from ctd_worker.flows.values import Values
from ctd_worker.kafka.cluster.positions import NO_EPOCH


@dataclass(frozen=True, slots=True)
class Messages:
    """Messages of one partition, by ascending offset."""

    values: Values
    offsets: NDArray[np.int64]
    epochs: NDArray[np.int64]
    """The leader epoch in which each was written."""
    timestamps: NDArray[np.int64]
    """Kafka's, in epoch milliseconds; -1 where there is none."""
    keys: list[bytes | None]
    """Empty, unless they were asked for."""

    @classmethod
    def of(cls, messages: Sequence[Message], *, with_keys: bool = False) -> Self:
        """From at least one message."""
        count, first, last = len(messages), messages[0], messages[-1]

        def column(numbers: Iterable[int]) -> NDArray[np.int64]:
            return np.fromiter(numbers, np.int64, count)

        # Offsets ascend and epochs never fall, so as a rule the two ends tell all.
        gapless = offset_of(last) - offset_of(first) == count - 1
        one_leader = epoch_of(first) == epoch_of(last)
        return cls(
            Values.of(list(map(Message.value, messages))).packed(),
            np.arange(count) + offset_of(first) if gapless else column(map(offset_of, messages)),
            np.full(count, epoch_of(first)) if one_leader else column(map(epoch_of, messages)),
            column(map(itemgetter(1), map(Message.timestamp, messages))),
            list(map(Message.key, messages)) if with_keys else [],
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join one or more in order."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            Values.concatenate([part.values for part in parts]),
            np.concatenate([part.offsets for part in parts]),
            np.concatenate([part.epochs for part in parts]),
            np.concatenate([part.timestamps for part in parts]),
            [key for part in parts for key in part.keys],
        )

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def size(self) -> int:
        """The bytes of their values."""
        return self.values.size

    def split(self, count: int) -> tuple[Self, Self]:
        """The first `count`, and the rest."""
        first, rest = (
            type(self)(values, self.offsets[rows], self.epochs[rows], self.timestamps[rows], self.keys[rows])
            for values, rows in zip(self.values.split(count), (slice(count), slice(count, None)), strict=True)
        )
        return first, rest


_NO_NUMBERS = np.zeros(0, np.int64)
NO_MESSAGES = Messages(Values.of([]), _NO_NUMBERS, _NO_NUMBERS, _NO_NUMBERS, [])


class MessageQueue:
    """A partition's messages that are fetched, and await their block."""

    def __init__(self) -> None:
        self.size = 0
        """The bytes of their values."""
        self._count = 0
        self._parts: deque[Messages] = deque()

    def __len__(self) -> int:
        return self._count

    @property
    def first_offset(self) -> int:
        """Not for an empty queue, nor is `last_timestamp`."""
        return int(self._parts[0].offsets[0])

    @property
    def last_timestamp(self) -> int:
        return int(self._parts[-1].timestamps[-1])

    def count_before(self, offset: int) -> int:
        count = 0
        for part in self._parts:
            if part.offsets[-1] >= offset:
                return count + int(part.offsets.searchsorted(offset))
            count += len(part)
        return count

    def count_to_fill(self, size: int) -> int:
        """The fewest messages from the front whose values have so many bytes. The queue must hold as many."""
        sizes = np.concatenate([part.values.sizes for part in self._parts])
        return int(sizes.cumsum().searchsorted(size)) + 1

    def append(self, messages: Messages) -> None:
        """Add at least one."""
        self._parts.append(messages)
        self._count += len(messages)
        self.size += messages.size

    def pop(self, count: int) -> Messages:
        """Remove and return so many from the front."""
        if not count:
            return NO_MESSAGES
        taken, missing = [], count
        while missing:
            part = self._parts.popleft()
            if len(part) > missing:
                part, rest = part.split(missing)
                self._parts.appendleft(rest)
            taken.append(part)
            missing -= len(part)
        messages = Messages.concatenate(taken)
        self._count -= count
        self.size -= messages.size
        return messages


def offset_of(message: Message) -> int:
    return message.offset() or 0


def epoch_of(message: Message) -> int:
    epoch = message.leader_epoch()
    return NO_EPOCH if epoch is None else epoch
