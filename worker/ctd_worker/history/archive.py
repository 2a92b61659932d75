"""The events of the detections topic, newest first. What is not a sound event is skipped, with a warning."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import msgspec
from msgspec.structs import astuple, replace

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.detect.events import Event
from ctd_worker.kafka.lookback import Written, look_back
from ctd_worker.logs import log

_RUN_OF_OLD_EVENTS = 200
"""Shards, and clocks that were reset, write events out of order. So one old event ends no reading."""
_ATTACKERS_KEPT = 50
_LATEST_TIME = 2.0**35
"""Epoch seconds, in the year 3058. Later times cannot be written in every zone once a duration is added."""
_HIGHEST_RATE = 1e18
_UNREADABLE = (msgspec.DecodeError, ValueError, OverflowError, RecursionError)


class _Heading(msgspec.Struct):
    """Most of an event is its attackers, which need not be decoded to learn whether it is wanted."""

    id: str
    event: Literal["start", "update", "end"]
    time: str
    began: str


@dataclass(frozen=True, slots=True)
class Filed:
    """An event of which only the heading has been read. Times are epoch seconds."""

    id: str
    kind: Literal["start", "update", "end"]
    time: float
    began: float
    message: Written

    @property
    def dated(self) -> float:
        """An exporter's fast clock cannot make it later than it was written."""
        return min(self.time, self.message.time)


class Archive:
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._skipped = 0
        self._headings = msgspec.json.Decoder(_Heading)
        self._events = msgspec.json.Decoder(Event)

    def back_to(self, horizon: Callable[[], float]) -> Iterator[Filed]:
        """Every event from the `horizon` on, and a few older ones. The horizon may move meanwhile.

        The partitions take turns, and each gives its newest event first.
        """
        with look_back(self._settings, self._settings.output_topic) as partitions:
            turns = deque(self._while_recent(messages, horizon) for messages in partitions)
            while turns:
                if filed := next(turns[0], None):
                    yield filed
                    turns.rotate(-1)
                else:
                    turns.popleft()
        if self._skipped > 1:
            log.warning("skipped %d messages that are not events", self._skipped)

    def open(self, filed: Filed) -> Event | None:
        """The event with its heaviest attackers, or None if it is damaged."""
        try:
            event = self._events.decode(filed.message.value)
            _check_figures(event)
        except _UNREADABLE as error:
            self._skip(filed.message, error)
            return None
        return replace(event, attackers=event.attackers[:_ATTACKERS_KEPT])

    def _while_recent(self, messages: Iterator[Written], horizon: Callable[[], float]) -> Iterator[Filed]:
        old_in_a_row = 0
        for message in messages:
            try:
                heading = self._headings.decode(message.value)
                filed = Filed(
                    heading.id, heading.event, _seconds(heading.time), _seconds(heading.began), message
                )
            except _UNREADABLE as error:
                self._skip(message, error)
                continue
            yield filed
            old_in_a_row = old_in_a_row + 1 if filed.time < horizon() else 0
            if old_in_a_row >= _RUN_OF_OLD_EVENTS:
                return

    def _skip(self, message: Written, error: Exception) -> None:
        self._skipped += 1
        if self._skipped == 1:
            place = f"offset {message.offset} of {self._settings.output_topic}[{message.partition}]"
            log.warning("skipped %s, which is not an event: %.200s", place, error)


def _seconds(text: str) -> float:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None or not 0 <= (seconds := moment.timestamp()) <= _LATEST_TIME:
        raise ValueError("a time has no zone, or is out of range")
    return seconds


def _check_figures(event: Event) -> None:
    figures = [*astuple(event.traffic), *astuple(event.usual), event.attacker_count]
    if summary := event.summary:
        figures += [*astuple(summary.peak), summary.total_packets, summary.total_bytes]
        if not 0 <= summary.duration_seconds <= _LATEST_TIME:
            raise ValueError("its duration is out of range")
    if not 0 <= min(figures) <= max(figures) <= _HIGHEST_RATE:
        raise ValueError("its traffic is negative, or out of range")
