"""Where to go on reading, when the topic may have changed since its offsets were saved."""

import time
from collections.abc import Mapping
from dataclasses import replace

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.offsets import offsets_in
from ctd_worker.kafka.cluster.positions import NO_EPOCH, Position
from ctd_worker.kafka.cluster.survey import Survey
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.messages import epoch_of, offset_of
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics

BEGINNING = Position(OFFSET_BEGINNING)


class Starts:
    """Compares saved positions with what the partitions hold now."""

    def __init__(self, admin: AdminClient, consumer: Consumer, topics: TopicSet, survey: Survey) -> None:
        """`consumer` is used to look at records. It must have no assignment, and is left with none."""
        self._admin = admin
        self._consumer = consumer
        self._topics = topics
        self._ids = survey.ids
        self._offline = survey.of(topics).offline
        self.ends: dict[int, int] = {}
        """The end offsets that `choose` found."""

    def choose(self, saved: Mapping[int, Position], metrics: Metrics) -> dict[int, Position]:
        """Each saved position if it still holds. Otherwise the nearest that skips nothing, and say so."""
        topics = self._topics
        remade = {number for number, at in saved.items() if not at.is_of(self._id_of(number))}
        for topic in sorted({topics.topic_of(number) for number in remade}):
            metrics.topic_resets.labels("remade").inc()
            log.warning("the topic %s was deleted and made again; reading it from its beginning", topic)
        starts = {number: BEGINNING if number in remade else at for number, at in saved.items()}

        online = [number for number in starts if number not in self._offline]
        firsts, ends = (offsets_in(self._admin, topics, online, end=end) for end in (False, True))
        self.ends |= ends
        rewritten = self._rewritten({n: starts[n] for n in online if firsts[n] < starts[n].offset <= ends[n]})
        for number in online:
            at, first, end, label = starts[number], firsts[number], ends[number], topics.label(number)
            if at.offset < 0:
                starts[number] = Position(end if at.offset == OFFSET_END else first)
            elif at.offset < first:
                metrics.lost_offsets.inc(first - at.offset)
                log.error(
                    "retention removed %d offsets of %s before they were read", first - at.offset, label
                )
                starts[number] = Position(first)
            elif at.offset > end and not at.topic_id:
                metrics.topic_resets.labels("remade").inc()
                log.error(
                    "%s ends before the saved offset %d, which has no topic id with it; taking the topic to "
                    "be a new one, and reading it from its beginning",
                    label,
                    at.offset,
                )
                starts[number] = Position(first)
            elif at.offset > end or number in rewritten:
                starts[number] = replace(at, offset=self._truncation(number, at, first, end))
                metrics.topic_resets.labels("truncated").inc()
                log.error(
                    "Kafka has lost the last %d records read from %s, as after a power cut or an unclean "
                    "election; going on from offset %d. Replicas and acks=all in the collector prevent this",
                    at.offset - starts[number].offset,
                    label,
                    starts[number].offset,
                )
        return {number: replace(at, topic_id=self._id_of(number)) for number, at in starts.items()}

    def _id_of(self, number: int) -> str:
        return self._ids.get(self._topics.topic_of(number), "")

    def _rewritten(self, positions: Mapping[int, Position]) -> set[int]:
        """The partitions in which another record now stands where the last one was read."""
        known = {number: at for number, at in positions.items() if at.epoch != NO_EPOCH and at.offset > 0}
        found = self._next_records({number: at.offset - 1 for number, at in known.items()})
        return {
            number
            for number, record in found.items()
            if record.offset < known[number].offset and record.epoch > known[number].epoch
        }

    def _truncation(self, number: int, saved: Position, first: int, end: int) -> int:
        """The offset after the last record that was read and is still there. Epochs never fall in a log."""
        low, high = first, min(saved.offset, end)
        while saved.epoch != NO_EPOCH and low < high:
            middle = (low + high) // 2
            record = self._next_records({number: middle}).get(number)
            if record and record.offset < high and record.epoch <= saved.epoch:
                low = record.offset + 1
            else:
                high = middle
        return high

    def _next_records(self, offsets: Mapping[int, int]) -> dict[int, Position]:
        """The offset and epoch of the first record at or after each offset, where there is one."""
        topics, found, waiting = self._topics, {}, set(offsets)
        deadline = time.monotonic() + CALL_TIMEOUT
        self._consumer.incremental_assign([topics.place(*start) for start in offsets.items()])
        while waiting:
            if time.monotonic() > deadline:
                raise KafkaException(f"{topics.label(min(waiting))} does not answer")
            if (message := self._consumer.poll(0.1)) is None:
                continue
            error = message.error()
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            number = topics.number(message.topic() or "", message.partition() or 0)
            if number in waiting:
                waiting.remove(number)
                self._consumer.incremental_unassign([topics.place(number)])
                if error is None:
                    found[number] = Position(offset_of(message), epoch_of(message))
        return found
