"""The two places that parcels come from: the flow topic, and the slab topic that bucket workers write."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from confluent_kafka import Consumer

from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.event_time.lulls import Lulls
from ctd_worker.event_time.parcel import BLOCK_RECORDS, Parcel
from ctd_worker.flows.records import Flows
from ctd_worker.kafka.cluster.survey import Extent, Survey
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


class Source(Protocol):
    reader: Reader
    dead_letters: DeadLetters

    def parcels(self, timeout: float, survey: Survey | None) -> Iterator[Parcel]:
        """Read once, with a new survey if there is one."""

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
        self._lulls: defaultdict[int, Lulls] = defaultdict(lambda: Lulls(config.timing))
        self._on_cut = on_cut

    def parcels(self, timeout: float, survey: Survey | None) -> Iterator[Parcel]:
        ends_at = time.time()
        for batch in self._full_blocks(timeout):
            yield from self._seal_together(batch)
        for block in self.reader.finish_reached():
            yield from self._seal(block)
            # Nothing more will be read here, so the other partitions need not wait for it to go idle.
            yield from self._seal(Block(block.partition, NO_MESSAGES, self._timing.idle_timeout))
        for block in self._urgent_blocks():
            yield from self._seal(block)
        if survey:
            yield from self._resting(survey.of(self.reader.topics), ends_at)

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

    def _resting(self, extent: Extent, ends_at: float) -> Iterator[Parcel]:
        # With every partition offline there is nothing to go on with, and the traffic has not stopped.
        offline = extent.offline if len(extent.offline) < len(extent.partitions) else ()
        for block in self.reader.sight(extent.ends, offline):
            lulls, promptness = self._lulls[block.partition], self.intake.promptness(block.partition)
            in_lull = not block.messages and block.partition not in offline
            yield from self._seal(block, lulls.quiet_until(ends_at, promptness) if in_lull else -math.inf)

    def _full_blocks(self, timeout: float) -> Iterator[list[tuple[Block, Cut]]]:
        """Read once. A batch is of one topic, so that it is likely to be of one format."""
        batch: list[tuple[Block, Cut]] = []
        topic_of = self.reader.topics.topic_of
        for block in self.reader.read(timeout):
            if batch and (
                len(batch) == BLOCKS_AT_ONCE
                or topic_of(block.partition) != topic_of(batch[0][0].partition)
                or block.messages.size + sum(each.messages.size for each, _ in batch) > BLOCK_BYTES
            ):
                yield batch
                batch = []
            batch.append((block, _cut_of(block, self.reader)))
        if batch:
            yield batch

    def _urgent_blocks(self) -> Iterator[Block]:
        """A live block that may complete a step does not wait to fill."""
        live_from = time.time() - self._timing.max_lateness
        for partition, cursor in self.reader.cursors.items():
            if self.reader.written_at(partition) >= max(self.intake.due(partition), live_from):
                yield self.reader.cut_at(partition, cursor.position)

    def _seal(self, block: Block, quiet_until: float = -math.inf) -> Iterator[Parcel]:
        cut = _cut_of(block, self.reader, quiet_until)
        if block.messages:
            return self._seal_together([(block, cut)])
        self._on_cut(cut)
        return self._pack(None, cut, math.inf)

    def _seal_together(self, batch: list[tuple[Block, Cut]]) -> Iterator[Parcel]:
        decoded = self.intake.decode([block for block, _ in batch])
        for (block, cut), (stated, rejects) in zip(batch, decoded, strict=True):
            self._on_cut(cut)
            partition, messages = block.partition, block.messages
            before = self.intake.promptness(partition).promised
            flows = self.intake.date(stated, block, cut.sealed_at)
            for reject in rejects:
                self.dead_letters.add(reject, partition, int(messages.offsets[reject.origin]))
            if len(flows):
                written_at, fetched_at = int(messages.timestamps[0]) / 1000, cut.sealed_at - block.open_for
                self._lulls[partition].heard(float(flows.ts.min()), written_at, fetched_at)
            yield from self._pack(flows, cut, before)

    def _pack(self, flows: Flows | None, cut: Cut, promised_before: float) -> Iterator[Parcel]:
        partition, now = cut.partition, cut.sealed_at
        if not flows:
            yield Parcel(partition, waited=cut.waited, sealed_at=now, quiet_until=cut.quiet_until)
            return
        promised = self.intake.promptness(partition).promised
        # A message may hold thousands of records, and a parcel must fit in one message of the slab topic.
        starts = range(0, len(flows), 2 * BLOCK_RECORDS)
        for start in starts:
            piece = flows.take(slice(start, start + starts.step))
            parcel = Parcel.of(partition, piece, self._timing.step, 0.0 if start else cut.waited, now)
            is_new = promised > promised_before and start == starts[-1]
            yield replace(parcel, promised=promised) if is_new else parcel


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
