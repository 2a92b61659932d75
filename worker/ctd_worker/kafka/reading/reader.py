"""Reads partitions as blocks of messages, and keeps the offsets that those account for."""

import time
from bisect import bisect_left
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby

from confluent_kafka import Consumer, KafkaError, Message

from ctd_worker.kafka.cluster.failures import InputMovedError, heed
from ctd_worker.kafka.cluster.positions import Position
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.messages import MessageQueue, Messages, offset_of
from ctd_worker.logs import Throttle

BLOCKS_AT_ONCE = 4
"""In a backlog so many blocks are fetched and decoded together, which shares out the cost of each call."""
BLOCK_BYTES = 16 * 2**20
_NO_GOAL = 2**63
_AT_A_TIME = 1024
"""Messages taken from the client in one call: few enough to stay in the processor's cache until packed."""
_LINGER = 2.0
"""Seconds that a block stays open at the partition's end, so that a collector's burst is judged whole."""
_LONGEST_WAIT = 2.0
"""Most seconds of idleness that one sighting proves: the brokers may have been away since the last."""


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive messages of one partition; none, if the partition merely waited at its end."""

    partition: int
    messages: Messages
    waited: float
    open_for: float = 0.0
    """Seconds since its first message was fetched."""


@dataclass(slots=True)
class Cursor:
    done: int
    """The first offset that no block has covered: where to start again after a crash."""
    position: int
    """The first offset not yet fetched."""
    seen_at: float
    goal: int
    """The offset at which to stop reading."""
    epoch: int
    """The leader epoch of the last message before `done`."""
    topic_id: str
    lag: int = 0
    messages: MessageQueue = field(default_factory=MessageQueue)
    opened_at: float = 0.0
    growing: bool = False
    drained: bool = False
    """Whether all that is committed has been fetched. An open transaction may hold more."""
    waited: float = 0.0
    at_end_for: float = 0.0
    finished: bool = False
    paused: bool = False
    unchecked: bool = False
    """It was offline when it was added, so nobody has checked that `done` still means the same record."""

    @property
    def saved(self) -> Position:
        return Position(self.done, self.epoch, self.topic_id)


class Reader:
    """Partitions go by their numbers in `topics`. `add` assigns them to the consumer."""

    def __init__(
        self,
        consumer: Consumer,
        topics: TopicSet,
        block_messages: int,
        clock: Callable[[], float] = time.monotonic,
        *,
        with_keys: bool = False,
    ) -> None:
        self.topics = topics
        self.cursors: dict[int, Cursor] = {}
        self._consumer = consumer
        self._block_messages = block_messages
        self._clock = clock
        self._with_keys = with_keys
        self._fetched_bytes = 0
        self._throttle = Throttle()

    def add(
        self,
        starts: Mapping[int, Position],
        goals: Mapping[int, int] | None = None,
        offline: Iterable[int] = (),
    ) -> None:
        """Start reading these partitions, each from its offset and, if there are goals, up to its goal.

        One that is `offline` is never read. When it is back, `sight` raises InputMovedError.
        """
        for partition, at in starts.items():
            goal = _NO_GOAL if goals is None else goals.get(partition, 0)
            self.cursors[partition] = Cursor(at.offset, at.offset, self._clock(), goal, at.epoch, at.topic_id)
        self._consumer.incremental_assign(
            [self.topics.place(number, at.offset) for number, at in starts.items()]
        )
        for partition in starts.keys() & offline:
            self.cursors[partition].unchecked = True
            self._set_paused(partition, paused=True)

    def remove(self, partitions: Iterable[int]) -> None:
        for partition in set(partitions) & self.cursors.keys():
            # librdkafka would otherwise keep the partition paused when it comes back.
            self._set_paused(partition, paused=False)
            del self.cursors[partition]

    def read(self, timeout: float) -> Iterator[Block]:
        """Fetch once, and yield the blocks that are full. Raises InputMovedError if an offset is gone."""
        self.fetch(timeout)
        for partition, cursor in self.cursors.items():
            waiting = cursor.messages
            while len(waiting) >= self._block_messages or waiting.size >= BLOCK_BYTES:
                count = self._block_messages
                if waiting.size >= BLOCK_BYTES:
                    count = min(count, waiting.count_to_fill(BLOCK_BYTES))
                yield self._cut(partition, count)

    def fetch(self, timeout: float) -> None:
        """Fetch a few blocks' worth of messages, or what comes in `timeout` seconds. Cut no block."""
        missing, deadline = max(BLOCKS_AT_ONCE * self._block_messages, 16), self._clock() + timeout
        enough_bytes = self._fetched_bytes + BLOCK_BYTES
        while missing and self._fetched_bytes < enough_bytes:
            asked = min(missing, _AT_A_TIME)
            if self._consume(asked, max(deadline - self._clock(), 0)) < asked:
                return
            missing -= asked

    def cut_at(self, partition: int, end: int) -> Block:
        """The block of what has been fetched before the offset `end`."""
        return self._cut(partition, self.cursors[partition].messages.count_before(end))

    def written_at(self, partition: int) -> float:
        """The Kafka timestamp, in epoch seconds, of the last message that awaits its block; 0 with none."""
        messages = self.cursors[partition].messages
        return messages.last_timestamp / 1000 if messages else 0.0

    def sight(
        self, ends: Mapping[int, int], offline: Container[int] = (), unhurried: Container[int] = ()
    ) -> Iterator[Block]:
        """Given fresh end offsets, yield a block for each partition that has stayed at its end.

        One that is `offline` is as good as at its end: it goes idle, and steps stop waiting for it.
        One that is `unhurried` keeps the messages that it has.
        """
        now = self._clock()
        for partition, cursor in self.cursors.items():
            waited, cursor.seen_at = min(now - cursor.seen_at, _LONGEST_WAIT), now
            growing, cursor.growing = cursor.growing, False
            if partition not in ends and partition not in offline:
                continue
            if cursor.unchecked and partition in ends:
                raise InputMovedError(
                    f"{self.topics.label(partition)} is back, and its position must be checked"
                )
            cursor.lag = max(0, ends[partition] - cursor.position) if partition in ends else 0
            at_end = cursor.finished or not cursor.lag
            cursor.waited += waited if at_end else 0.0
            cursor.at_end_for = cursor.at_end_for + waited if at_end else 0.0
            complete = at_end or (cursor.drained and cursor.messages)
            if cursor.messages and partition in unhurried:
                continue
            if complete and (not growing or now - cursor.opened_at >= _LINGER):
                yield self._cut(partition, len(cursor.messages))

    def finish_reached(self) -> Iterator[Block]:
        """Yield the last block of each partition that has just reached its goal, and read it no further."""
        for partition, cursor in self.cursors.items():
            if not cursor.finished and cursor.position >= cursor.goal:
                cursor.finished = True
                self._set_paused(partition, paused=True)
                yield self._cut(partition, len(cursor.messages))

    def flush(self) -> Iterator[Block]:
        """Yield whatever has been fetched, without waiting for blocks to fill."""
        for partition, cursor in self.cursors.items():
            yield self._cut(partition, len(cursor.messages))

    def pause_only(self, partitions: Container[int]) -> None:
        """Pause these partitions, and resume the others."""
        for partition, cursor in self.cursors.items():
            self._set_paused(partition, paused=cursor.finished or cursor.unchecked or partition in partitions)

    @property
    def finished(self) -> bool:
        return all(cursor.finished for cursor in self.cursors.values())

    @property
    def offsets(self) -> dict[int, int]:
        return {partition: cursor.done for partition, cursor in self.cursors.items()}

    @property
    def lag(self) -> int:
        return sum(cursor.lag for cursor in self.cursors.values())

    def _consume(self, most: int, timeout: float) -> int:
        """Ask the client once. Returns how many messages and notices came."""
        batch, notices = self._consumer.consume(most, timeout), []
        if any(map(Message.error, batch)):
            notices = [message for message in batch if message.error()]
            batch = [message for message in batch if not message.error()]
        names = self.topics.names
        for topic, of_topic in groupby(batch, Message.topic) if len(names) > 1 else [(names[0], batch)]:
            for partition, run in groupby(of_topic, Message.partition):
                self._extend(self.topics.number(topic or "", partition or 0), list(run))
        for notice in notices:
            self._heed(notice)
        return len(batch) + len(notices)

    def _extend(self, partition: int, messages: list[Message]) -> None:
        cursor = self.cursors.get(partition)
        if cursor is None or cursor.finished or cursor.unchecked:
            return
        # A resumed partition is fetched again from where librdkafka thinks that we were.
        first = bisect_left(messages, cursor.position, key=offset_of)
        last = bisect_left(messages, cursor.goal, key=offset_of)
        if first < last:
            self._append(cursor, messages[first:last])
        if last < len(messages):
            cursor.position = max(cursor.position, cursor.goal)

    def _append(self, cursor: Cursor, messages: list[Message]) -> None:
        if not cursor.messages:
            cursor.opened_at = self._clock()
        packed = Messages.of(messages, with_keys=self._with_keys)
        cursor.messages.append(packed)
        self._fetched_bytes += packed.size
        cursor.position = offset_of(messages[-1]) + 1
        cursor.growing, cursor.drained = True, False

    def _cut(self, partition: int, count: int) -> Block:
        cursor = self.cursors[partition]
        open_for = self._clock() - cursor.opened_at
        block = Block(partition, cursor.messages.pop(count), cursor.waited, open_for)
        cursor.waited, cursor.opened_at = 0.0, self._clock()
        cursor.done = cursor.messages.first_offset if cursor.messages else cursor.position
        cursor.epoch = int(block.messages.epochs[-1]) if block.messages else cursor.epoch
        return block

    def _heed(self, notice: Message) -> None:
        error = notice.error()
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            # Transaction markers take offsets and are never delivered; this is how we get past them.
            cursor = self.cursors.get(self.topics.number(notice.topic() or "", notice.partition() or 0))
            if cursor and not (cursor.finished or cursor.unchecked):
                cursor.position = max(cursor.position, min(offset_of(notice), cursor.goal))
                cursor.drained = offset_of(notice) >= cursor.position
        else:
            heed(error, self._throttle)

    def _set_paused(self, partition: int, *, paused: bool) -> None:
        cursor = self.cursors[partition]
        if paused != cursor.paused:
            cursor.paused = paused
            (self._consumer.pause if paused else self._consumer.resume)([self.topics.place(partition)])
