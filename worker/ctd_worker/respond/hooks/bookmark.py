"""Keeps a hook's progress in Kafka, as the offsets of a consumer group that has no members.

Each offset's metadata is the topic's id and then the open incidents, separated by spaces.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from confluent_kafka import ConsumerGroupTopicPartitions, KafkaError, KafkaException, TopicPartition

from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.failures import cause_of, describe
from ctd_worker.logs import Throttle, log
from ctd_worker.respond.feed import EventFeed

_MOST_OPEN = 300
"""The incidents that fit into the 4,096 bytes of metadata that a broker keeps with an offset."""
_RENEWAL = 3600.0
"""Seconds after which the same offsets are saved again, since a broker forgets those of an idle group."""
_RETRY = 1.0
_PASSING = (
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.NOT_COORDINATOR,
    KafkaError._WAIT_COORD,
)
"""What a broker says while it starts, or while a group moves. The admin client does not retry these."""


@dataclass(frozen=True, slots=True)
class Progress:
    """In one partition."""

    offset: int
    """Every event before it has been served."""
    open_incidents: frozenset[str] = frozenset()
    """Those of which the hook has heard the opening, and not the closing."""


class Bookmark:
    def __init__(self, feed: EventFeed, group: str) -> None:
        self._feed = feed
        self._group = group
        self._throttle = Throttle()
        self._saved: dict[int, Progress] = {}
        self._saving: Future[Any] | None = None
        self._sent_at = 0.0

    def load(self) -> dict[int, Progress]:
        """The progress in each partition that has any. Raises KafkaException."""
        places = [TopicPartition(self._feed.topic, number) for number in self._feed.offsets]
        request = ConsumerGroupTopicPartitions(self._group, places)
        ask = partial(self._feed.admin.list_consumer_group_offsets, [request], request_timeout=CALL_TIMEOUT)
        saved = _patiently(lambda: ask()[self._group])
        return {place.partition: self._read(place) for place in saved if place.offset >= 0}

    def save(self, progress: dict[int, Progress]) -> None:
        """Save, and wait for the answer. Raises KafkaException."""
        if self._saving:
            self._saving.exception()
        self._saving = None
        try:
            _patiently(lambda: self._send(progress))
        except KafkaException as error:
            if (cause := cause_of(error)) and cause.code() == KafkaError.UNKNOWN_MEMBER_ID:
                raise UserError(f"another application uses the group {self._group}; change --group") from None
            raise

    def save_soon(self, progress: dict[int, Progress]) -> None:
        """Call on every turn. It never waits, and a failure is tried again."""
        if self._saving and self._saving.done():
            try:
                _places(self._saving)
            except KafkaException as error:
                self._saved = {}
                if self._throttle.allows("save"):
                    log.warning("cannot save the position of %s: %s", self._group, describe(error))
            self._saving = None
        pause = _RETRY if not self._saved else _RENEWAL if progress == self._saved else 0.0
        if self._saving is None and time.monotonic() - self._sent_at >= pause:
            self._saving = self._send(progress)

    def _metadata(self, progress: Progress) -> str:
        return " ".join([self._feed.topic_id, *sorted(progress.open_incidents)[:_MOST_OPEN]])

    def _read(self, place: TopicPartition) -> Progress:
        """Offsets that Kafka's own tools have set come without metadata, and are believed."""
        topic_id, *incidents = (place.metadata or "").split() or [self._feed.topic_id]
        is_ours = topic_id == self._feed.topic_id and place.offset <= self._feed.history[place.partition]
        return Progress(place.offset if is_ours else 0, frozenset(incidents))

    def _send(self, progress: dict[int, Progress]) -> Future[Any]:
        self._saved, self._sent_at = progress, time.monotonic()
        places = [
            TopicPartition(self._feed.topic, number, each.offset, self._metadata(each))
            for number, each in progress.items()
        ]
        request = ConsumerGroupTopicPartitions(self._group, places)
        answers = self._feed.admin.alter_consumer_group_offsets([request], request_timeout=CALL_TIMEOUT)
        return answers[self._group]


def _patiently(request: Callable[[], Future[Any]]) -> list[TopicPartition]:
    deadline = time.monotonic() + CALL_TIMEOUT
    while True:
        try:
            return _places(request())
        except KafkaException as error:
            cause = cause_of(error)
            if cause is None or cause.code() not in _PASSING or time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def _places(answer: Future[Any]) -> list[TopicPartition]:
    """The partitions of an answer, each of which may have failed by itself."""
    places: list[TopicPartition] = answer.result().topic_partitions
    for place in places:
        if place.error is not None:
            raise KafkaException(place.error)
    return places
