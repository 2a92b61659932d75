"""The two places that parcels come from: the flow topic, and the slab topic that bucket workers write."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from confluent_kafka import Consumer

from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.event_time.lulls import Lulls
from ctd_worker.event_time.parcel import BLOCK_RECORDS, Parcel
from ctd_worker.event_time.partition_dating import Dated
from ctd_worker.event_time.tardiness import NOTICE
from ctd_worker.flows.records import Flows
from ctd_worker.flows.rejects import Reject
from ctd_worker.kafka.cluster.survey import SURVEY_SECONDS, Extent, Survey
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.dead_letters import DeadLetters
from ctd_worker.kafka.reading.intake import Intake
from ctd_worker.kafka.reading.messages import NO_MESSAGES
from ctd_worker.kafka.reading.reader import BLOCK_BYTES, BLOCKS_AT_ONCE, Block, Reader
from ctd_worker.kafka.state.migration import read_slab_message
from ctd_worker.kafka.state.schema import Cut, SlabMessage, StoredSource
from ctd_worker.kafka.state.snapshots import seal_state, unseal_state
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics

_PAUSE_SECONDS = 1.5
"""A stream that rests for longer, or is this much behind its promises, is cut as it comes."""
_LONGEST_WAIT = 6.0
"""Seconds that messages may wait for their step to be due. The counters stand still meanwhile."""


class Source(Protocol):
    reader: Reader
    dead_letters: DeadLetters

    def parcels(self, timeout: float, survey: Survey | None) -> Iterator[Parcel]:
        """Read once, with a new survey if there is one."""

    def leisure(self) -> float:
        """Seconds for which nothing can come that would close a step, but for full blocks."""

    def redo(self, blocks: Sequence[Block], cuts: Sequence[Cut]) -> Iterator[Parcel]:
        """The parcels that an earlier run made of these blocks. Dead letters are not made again."""

    def reached(self, goals: Mapping[int, int]) -> bool:
        """Whether parcels have covered the flow topic up to these offsets."""

    def to_state(self) -> StoredSource:
        """What must be restored beside the reader's offsets."""


def retrace(source: Source, cuts: deque[Cut], timeout: float) -> Iterator[Parcel]:
    """Read once, and yield the parcels of those of an earlier run's `cuts` that are fetched. Uses them up."""
    reader = source.reader
    last = {cut.partition: cut.end for cut in cuts}
    # What lies past the last cut stays on the broker, so that a long backlog cannot fill the memory.
    reader.pause_only(
        {
            partition
            for partition, cursor in reader.cursors.items()
            if cursor.position >= last.get(partition, 0) and len(cursor.messages) >= BLOCK_RECORDS
        }
    )
    reader.fetch(timeout)
    while cuts and reader.cursors[cuts[0].partition].position >= cuts[0].end:
        blocks, used, messages = [], [], 0
        while cuts and reader.cursors[cuts[0].partition].position >= cuts[0].end and messages < BLOCK_RECORDS:
            used.append(cuts.popleft())
            blocks.append(reader.cut_at(used[-1].partition, used[-1].end))
            messages += len(blocks[-1].messages)
        yield from source.redo(blocks, used)
    if not cuts:
        reader.pause_only(())


class FlowSource:
    def __init__(
        self,
        consumer: Consumer,
        config: Config,
        inputs: TopicSet,
        metrics: Metrics,
        state: StoredSource | None = None,
        on_cut: Callable[[Cut], None] = lambda _: None,
    ) -> None:
        self.reader = Reader(consumer, inputs, BLOCK_RECORDS)
        self.dead_letters = DeadLetters(config.kafka, inputs)
        self.intake = Intake(config, inputs, metrics)
        self.intake.dating.update(state.dating if state else {})
        self._timing = config.timing
        self._surveyed_at = 0.0
        self._lulls: defaultdict[int, Lulls] = defaultdict(lambda: Lulls(config.timing))
        self._on_cut = on_cut

    def parcels(self, timeout: float, survey: Survey | None) -> Iterator[Parcel]:
        ends_at = time.time()
        yield from self._seal(map(self._cut, self.reader.read(timeout)))
        for block in self.reader.finish_reached():
            # Nothing more will be read here, so the other partitions need not wait for it to go idle.
            idle = Block(block.partition, NO_MESSAGES, self._timing.idle_timeout)
            yield from self._seal([self._cut(block), self._cut(idle)])
        yield from self._seal(map(self._cut, self._urgent_blocks()))
        if survey:
            self._surveyed_at = ends_at
            yield from self._seal(self._resting(survey.of(self.reader.topics), ends_at))

    def leisure(self) -> float:
        now = time.time()
        dues = (self.intake.due(partition, now) for partition in self.reader.cursors)
        return min([min(self._surveyed_at, now) + SURVEY_SECONDS, *dues]) - now

    def redo(self, blocks: Sequence[Block], cuts: Sequence[Cut]) -> Iterator[Parcel]:
        for block, cut, (stated, _) in zip(
            blocks, cuts, self.intake.decode(blocks, quietly=True), strict=True
        ):
            before = self.intake.promptness(cut.partition).promised
            yield from self._pack(self.intake.date(stated, block, cut.sealed_at), cut, before)

    def reached(self, goals: Mapping[int, int]) -> bool:
        return self.reader.finished

    def to_state(self) -> StoredSource:
        return StoredSource(dict(self.intake.dating), {})

    def _resting(self, extent: Extent, ends_at: float) -> Iterator[tuple[Block, Cut]]:
        # With every partition offline there is nothing to go on with, and the traffic has not stopped.
        offline = extent.offline if len(extent.offline) < len(extent.partitions) else ()
        unhurried = {partition for partition in self.reader.cursors if self._can_wait(partition, ends_at)}
        for block in self.reader.sight(extent.ends, offline, unhurried):
            yield self._cut(
                block, -math.inf if block.partition in offline else self._quiet_until(block, ends_at)
            )

    def _can_wait(self, partition: int, now: float) -> bool:
        """Whether its messages can close nothing until its next step is due, which will be soon.

        One block for each step costs far less than one for each of the collector's flushes.
        """
        due = self.intake.due(partition, now)
        is_live = now - self.reader.written_at(partition) < _PAUSE_SECONDS
        is_soon = due - _LONGEST_WAIT < now < due + _PAUSE_SECONDS
        return is_live and is_soon and not self.intake.promptness(partition).sparse

    def _quiet_until(self, block: Block, now: float) -> float:
        """For the block of a partition that is at its end."""
        if self.intake.follows_others(block.partition, now):
            return now - self._lulls[block.partition].delivery + NOTICE
        if block.messages:
            return -math.inf
        return self._lulls[block.partition].quiet_until(now, self.intake.promptness(block.partition))

    def _urgent_blocks(self) -> Iterator[Block]:
        """A live block that may complete a step does not wait to fill."""
        now = time.time()
        for partition, cursor in self.reader.cursors.items():
            written_at = self.reader.written_at(partition)
            if written_at >= now - self._timing.max_lateness and written_at >= self.intake.due(
                partition, now
            ):
                yield self.reader.cut_at(partition, cursor.position)

    def _cut(self, block: Block, quiet_until: float = -math.inf) -> tuple[Block, Cut]:
        return block, _cut_of(block, self.reader, quiet_until)

    def _seal(self, blocks: Iterable[tuple[Block, Cut]]) -> Iterator[Parcel]:
        for batch in self._batches(blocks):
            filled = [block for block, _ in batch if block.messages]
            decoded = iter(self.intake.decode(filled) if filled else ())
            for block, cut in batch:
                self._on_cut(cut)
                yield from self._parcels_of(block, cut, *next(decoded)) if block.messages else [_word_of(cut)]

    def _batches(self, blocks: Iterable[tuple[Block, Cut]]) -> Iterator[list[tuple[Block, Cut]]]:
        """Blocks to decode in one call. They are of one topic, and so likely to be of one format."""
        batch: list[tuple[Block, Cut]] = []
        topic_of, messages, size = self.reader.topics.topic_of, 0, 0
        for block, cut in blocks:
            messages, size = messages + len(block.messages), size + block.messages.size
            is_full = messages > BLOCKS_AT_ONCE * BLOCK_RECORDS or size > BLOCK_BYTES
            if batch and (is_full or topic_of(block.partition) != topic_of(batch[0][0].partition)):
                yield batch
                batch, messages, size = [], len(block.messages), block.messages.size
            batch.append((block, cut))
        if batch:
            yield batch

    def _parcels_of(self, block: Block, cut: Cut, stated: Flows, rejects: list[Reject]) -> Iterator[Parcel]:
        partition, messages = block.partition, block.messages
        before = self.intake.promptness(partition).promised
        dated = self.intake.date(stated, block, cut.sealed_at)
        for reject in rejects:
            self.dead_letters.add(reject, partition, int(messages.offsets[reject.origin]))
        if len(stated):
            written_at, fetched_at = int(messages.timestamps[0]) / 1000, cut.sealed_at - block.open_for
            self._lulls[partition].heard(float(dated.flows.ts.min()), written_at, fetched_at)
            self._lulls[partition].delivery = max(0, fetched_at - int(messages.timestamps[-1]) / 1000)
        return self._pack(dated, cut, before)

    def _pack(self, dated: Dated, cut: Cut, promised_before: float) -> Iterator[Parcel]:
        if not dated.flows:
            yield _word_of(cut)
        promised = dated.known.promptness.promised
        # A message may hold thousands of records, and a parcel must fit in one message of the slab topic.
        starts = range(0, len(dated.flows), 2 * BLOCK_RECORDS)
        for start in starts:
            rows, waited = slice(start, start + starts.step), 0.0 if start else cut.waited
            piece = dated.flows.take(rows) if len(starts) > 1 else dated.flows
            stand_ins = None if dated.stand_ins is None else dated.stand_ins[rows]
            parcel = Parcel.of(cut.partition, piece, self._timing.step, waited, cut.sealed_at, stand_ins)
            if start == starts[-1]:
                parcel = replace(
                    parcel,
                    promised=promised if promised > promised_before else -math.inf,
                    quiet_until=max(cut.quiet_until, dated.quiet_until),
                )
            yield parcel


def _word_of(cut: Cut) -> Parcel:
    """The parcel of a block without records."""
    return Parcel(cut.partition, waited=cut.waited, sealed_at=cut.sealed_at, quiet_until=cut.quiet_until)


def _cut_of(block: Block, reader: Reader, quiet_until: float = -math.inf) -> Cut:
    """For the block that the reader has just given."""
    cursor = reader.cursors[block.partition]
    return Cut(block.partition, cursor.done, cursor.epoch, block.waited, time.time(), quiet_until)


def encode_parcel(parcel: Parcel, step: float, shards: int, covered: int) -> bytes:
    """A value of the slab topic. `covered` is the input offset up to which all is sent, or -1 if unsaid."""
    return seal_state(SlabMessage(step, shards, covered, parcel.to_state()))


class SlabSource:
    def __init__(
        self,
        consumer: Consumer,
        config: Config,
        shards: int,
        metrics: Metrics,
        state: StoredSource | None,
        on_cut: Callable[[Cut], None],
    ) -> None:
        self.reader = Reader(consumer, TopicSet((config.kafka.slab_topic,)), block_messages=1)
        self.dead_letters = DeadLetters(config.kafka, self.reader.topics)
        self._expected = (config.timing.step, shards)
        self._metrics = metrics
        self._covered = dict(state.covered if state else {})
        self._on_cut = on_cut

    def parcels(self, timeout: float, survey: Survey | None) -> Iterator[Parcel]:
        for block in self.reader.read(timeout):
            self._on_cut(_cut_of(block, self.reader))
            yield from self._unpack(block)
        # Only for the lag and the offsets: whether the input is idle is for the bucket workers to say.
        list(self.reader.sight(survey.of(self.reader.topics).ends if survey else {}))

    def leisure(self) -> float:
        return 0.0

    def redo(self, blocks: Sequence[Block], cuts: Sequence[Cut]) -> Iterator[Parcel]:
        for block in blocks:
            yield from self._unpack(block)

    def _unpack(self, block: Block) -> Iterator[Parcel]:
        topic = str(self.reader.topics)
        for offset, value in zip(block.messages.offsets.tolist(), block.messages.values, strict=True):
            try:
                content = read_slab_message(unseal_state(value, topic))
            except ValueError as error:
                self._metrics.lost_offsets.inc()
                log.error("skipped offset %d of %s[%d]: %s", offset, topic, block.partition, error)
                continue
            if (content.step, content.shards) != self._expected:
                raise UserError(
                    f"{topic} was written with --step {content.step:g}s for {content.shards} shards, and "
                    f"this detector has {self._expected[0]:g}s and {self._expected[1]}; give all workers the "
                    "same settings, and a new --slab-topic and --state-topic to change these two"
                )
            if content.covered >= 0:
                self._covered[content.parcel.partition] = content.covered
            yield Parcel.from_state(content.parcel)

    def reached(self, goals: Mapping[int, int]) -> bool:
        return all(self._covered.get(partition, -1) >= goal for partition, goal in goals.items())

    def to_state(self) -> StoredSource:
        return StoredSource({}, dict(self._covered))
