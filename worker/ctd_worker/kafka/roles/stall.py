"""Notices that steps have stopped closing though there is input, whatever the cause."""

import math
import time
from collections.abc import Callable, Iterable

from ctd_worker.event_time.timing import Timing
from ctd_worker.health import Health
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.reader import Reader
from ctd_worker.pipeline import Pipeline

_MARGIN_SECONDS = 60.0
_LONGEST_GAP = 2.0
"""Most seconds that one look counts for: the brokers may have been away since the last."""


class StallWatch:
    """Only time with input counts, since a collector may rest for minutes between its bursts."""

    def __init__(self, timing: Timing, clock: Callable[[], float] = time.monotonic) -> None:
        self._limit = timing.step + timing.max_lateness + timing.idle_timeout + _MARGIN_SECONDS
        self._clock = clock
        self._looked_at = clock()
        self._first_open = -math.inf
        self._stood = 0.0

    def is_stalled(self, first_open: float, *, has_input: bool) -> bool:
        """`has_input`: since the last look, records have come, or have waited and not been fetched."""
        gap, self._looked_at = self._clock() - self._looked_at, self._clock()
        if first_open != self._first_open:
            self._first_open, self._stood = first_open, 0.0
        elif has_input:
            self._stood += min(gap, _LONGEST_GAP)
        return self._stood > self._limit


class StallReporter:
    """Keeps one shard's impairment `stalled`."""

    def __init__(self, timing: Timing, inputs: TopicSet, health: Health) -> None:
        self.has_input = False
        """For the shard to set whenever it gets records."""
        self._watch = StallWatch(timing)
        self._inputs = inputs
        self._health = health
        self._fetched: list[int] = []
        self._ends: dict[int, int] = {}

    def note_ends(self, ends: dict[int, int]) -> None:
        """For a detector, which gets nothing at all while no bucket worker runs, though the input grows."""
        self.has_input |= any(end > self._ends.get(number, end) for number, end in ends.items())
        self._ends |= ends

    def look(self, pipeline: Pipeline, reader: Reader, partitions: Iterable[int] | None) -> None:
        """`partitions` are those that steps wait for; None while the journal is being redone."""
        fetched = [cursor.position for cursor in reader.cursors.values()]
        is_stuck = fetched == self._fetched and (reader.lag > 0 or partitions is None)
        has_input, self.has_input, self._fetched = self.has_input or is_stuck, False, fetched
        if not self._watch.is_stalled(pipeline.first_open, has_input=has_input):
            self._health.mend("stalled", "steps close again", self)
            return
        slowest = [number for number in partitions or () if pipeline.progress(number) == pipeline.slowest]
        self._health.impair(
            "stalled",
            f"there is input, but no step closes: they wait for "
            f"{self._inputs.label(min(slowest)) if slowest else 'Kafka'}. Check its records' times, that no "
            "producer holds a transaction open there, and that any bucket workers are running",
            self,
        )

    def close(self) -> None:
        self._health.mend("stalled", owner=self)
