"""Keeps a hook's progress in Kafka, as the offsets of a consumer group that has no members.

Each offset's metadata is the topic's id, `@` and an offset if any incident is open, and then the open
incidents, separated by spaces.
"""

import re
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.failures import cause_of, describe
from ctd_worker.kafka.cluster.group_offsets import GroupOffsets
from ctd_worker.logs import Throttle, log
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.metrics import RespondMetrics

MOST_OPEN = 300
"""The incidents that fit into the 4,096 bytes of metadata that a broker keeps with an offset."""
RENEWAL = 3600.0
"""Seconds after which the same offsets are saved again, since a broker forgets those of an idle group."""
CLIENT_PATIENCE = 30.0
"""Seconds for which one client may fail to save, while the brokers answer, before another takes its place."""
_RETRY = 1.0


@dataclass(frozen=True, slots=True)
class Progress:
    """In one partition."""

    offset: int
    """Every event before it has been served."""
    open_incidents: frozenset[str] = frozenset()
    """Those of which the hook has heard the opening, and not the closing."""
    oldest_open: int | None = None
    """From this offset on, the topic has an event of each of those. None if that is not known."""

    @property
    def needed_from(self) -> int:
        """Where a restart must begin to read."""
        return min(self.offset, self.oldest_open or 0) if self.open_incidents else self.offset


class Bookmark:
    def __init__(
        self,
        feed: EventFeed,
        hook_name: str,
        metrics: RespondMetrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._feed = feed
        self._group = f"{feed.group}-{hook_name}"
        self._clock = clock
        self._throttle = Throttle()
        self._unsaved_seconds = metrics.unsaved_seconds.labels(hook_name)
        self._unsaved_incidents = metrics.unsaved_incidents.labels(hook_name)
        self._offsets = GroupOffsets(feed.clients, self._group)
        self._sent: dict[int, Progress] = {}
        """What is saved or on its way. Empty after a failure."""
        self._saving: Future[None] | None = None
        self._sent_at = self._saved_at = self._client_trusted_at = clock()
        """`_saved_at` is the last time at which nothing was left to save, or a save succeeded."""

    def load(self) -> dict[int, Progress]:
        """The progress in each partition that has any. Raises KafkaException."""
        places = [TopicPartition(self._feed.topic, number) for number in self._feed.offsets]
        return {place.partition: self._read(place) for place in self._offsets.fetch(places)}

    def save(self, progress: dict[int, Progress]) -> None:
        """Save, and wait for the answer. Raises KafkaException."""
        try:
            self._offsets.store(self._places(progress))
        except KafkaException as error:
            if (cause := cause_of(error)) and cause.code() == KafkaError.UNKNOWN_MEMBER_ID:
                raise UserError(f"another application uses the group {self._group}; change --group") from None
            raise
        self._sent, self._saving = progress, None
        self._sent_at = self._saved_at = self._client_trusted_at = self._clock()

    def save_soon(self, progress: dict[int, Progress]) -> None:
        """Call on every turn. It does not wait for the brokers, and a failure is tried again."""
        now = self._clock()
        self._collect_answer()
        if self._sent and self._saving is None:
            self._saved_at = self._client_trusted_at = now
        self._unsaved_seconds.set(now - self._saved_at)
        if not self._feed.broker_up:
            self._client_trusted_at = now
        elif now - self._client_trusted_at > CLIENT_PATIENCE:
            self._replace_client(now)
        pause = _RETRY if not self._sent else RENEWAL if progress == self._sent else 0.0
        if self._saving is None and now - self._sent_at >= pause:
            self._sent, self._sent_at = progress, now
            self._saving = self._offsets.begin_storing(self._places(progress))

    def close(self) -> None:
        self._offsets.close()

    def _collect_answer(self) -> None:
        self._offsets.poll()
        if self._saving is None or not self._saving.done():
            return
        answer, self._saving = self._saving, None
        try:
            answer.result()
        except KafkaException as error:
            self._sent = {}
            if self._throttle.allows("save"):
                log.warning("cannot save the position of %s: %s", self._group, describe(error))

    def _replace_client(self, now: float) -> None:
        if self._throttle.allows("replace"):
            log.warning("the position of %s is still not saved; trying a new connection", self._group)
        stuck, self._offsets = self._offsets, GroupOffsets(self._feed.clients, self._group)
        stuck.close()
        self._sent, self._saving, self._client_trusted_at = {}, None, now

    def _read(self, place: TopicPartition) -> Progress:
        """Offsets that Kafka's own tools have set come without metadata, and are believed."""
        topic_id, *incidents = (place.metadata or "").split() or [self._feed.topic_id]
        is_ours = topic_id == self._feed.topic_id and place.offset <= self._feed.history[place.partition]
        oldest = int(incidents.pop(0)[1:]) if incidents and re.fullmatch(r"@[0-9]+", incidents[0]) else None
        return (
            Progress(place.offset, frozenset(incidents), oldest)
            if is_ours
            else Progress(0, frozenset(incidents))
        )

    def _places(self, progress: dict[int, Progress]) -> list[TopicPartition]:
        left_out = sum(max(0, len(each.open_incidents) - MOST_OPEN) for each in progress.values())
        self._unsaved_incidents.set(left_out)
        if left_out and self._throttle.allows("full"):
            log.warning(
                "%d open incidents do not fit into the position of %s. After a restart, only their `end` "
                "closes them, and --max-age does not",
                left_out,
                self._group,
            )
        return [
            TopicPartition(self._feed.topic, number, each.offset, self._metadata(each))
            for number, each in progress.items()
        ]

    def _metadata(self, progress: Progress) -> str:
        oldest = [] if progress.oldest_open is None else [f"@{progress.oldest_open}"]
        return " ".join([self._feed.topic_id, *oldest, *sorted(progress.open_incidents)[:MOST_OPEN]])
