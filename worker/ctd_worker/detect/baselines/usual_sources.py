"""Each target's usual sources, and the height of their past bursts."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, largest, ratio
from ctd_worker.detect.baselines.table import Entries, Means, StoredTable, Table
from ctd_worker.detect.baselines.ticks import Ticks
from ctd_worker.detect.baselines.usual_rates import MEAN_SECONDS
from ctd_worker.detect.quantities import Line, SourceCounts, Stack
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Keys

MAX_TARGETS = 60_000

BURST_HALF_LIFE_SECONDS = 6 * 3600.0
"""Long enough for the bursts of one evening to be remembered after the night."""
BURST_OVER_AT = 0.5
"""A burst is over once the sources have fallen to this share of its height."""
MOST_LEARNED_GROWTH = 1.5
"""A step counts as at most this many times the mean, or a growing crowd would lift its own limit."""
ALWAYS_LEARNED_FLOORS = 0.25
"""It may count as this share of `--min-sources` more, so that a mean can rise from nothing."""

_NOTABLE_SOURCES, _NOTABLE_PPS = 2.0, 10.0
"""A target that has neither gets no entry in the table."""


class Suspects(Stack):
    """The two of the `SourceCounts` that decide alarms."""

    suspect = Line()
    unexplained = Line()

    @classmethod
    def among(cls, counts: SourceCounts) -> Self:
        return cls.of(suspect=counts.suspect, unexplained=counts.unexplained)


class _Entry(NamedTuple):
    """The parts of the table's values, in the order in which snapshots hold them."""

    mean: SourceCounts
    peak: Suspects
    burst: Suspects

    @classmethod
    def of(cls, values: Floats) -> Self:
        peak, burst = len(SourceCounts.NAMES), len(SourceCounts.NAMES) + len(Suspects.NAMES)
        return cls(SourceCounts(values[:peak]), Suspects(values[peak:burst]), Suspects(values[burst:]))

    def values(self) -> Floats:
        return np.concatenate([part.lines for part in self])


NO_SOURCES = Table.empty(len(SourceCounts.NAMES) + 2 * len(Suspects.NAMES))


@dataclass(frozen=True, slots=True)
class SourcesPast:
    """The past of each of a step's targets; zero for those that have none."""

    mean: SourceCounts
    peak: Suspects
    """The fading height of past bursts."""
    burst: Suspects
    """The height of the burst in progress. It becomes a peak once it is over, so a ramp is none."""
    entries: Entries

    def most_learned(self, source_floor: float) -> Suspects:
        """The most suspects that a step can have and still be like the past."""
        grown = MOST_LEARNED_GROWTH * Suspects.among(self.mean).lines + ALWAYS_LEARNED_FLOORS * source_floor
        return Suspects(grown).at_least(self.peak)


@dataclass(frozen=True, slots=True)
class SourcesLesson:
    """What may be learned of each of a step's targets."""

    counts: SourceCounts
    innocent: SourceCounts
    """The counts without the streams under alarm."""
    accepted: SourceCounts
    """Those that are usual at once."""
    announced: Mask
    """Victims, and unjudged targets. Their bursts are not remembered, unlike those too short to announce."""
    unlearned: Mask
    """What has been learned of these so far was an attack."""


class UsualSources:
    def __init__(self, settings: DetectorSettings, stored: StoredTable) -> None:
        self._notable_packets = _NOTABLE_PPS * settings.step
        self._memory = settings.memory(MEAN_SECONDS)
        self._peak_memory = settings.memory(BURST_HALF_LIFE_SECONDS / np.log(2))
        self.table = Table(stored, MAX_TARGETS, self._worth)

    def recall(self, keys: Keys, ticks: Ticks) -> SourcesPast:
        entries, before = self.table.read(keys), ticks.before
        stored, idle = _Entry.of(entries.values), (before - entries.written) * entries.known
        mean = stored.mean * ratio(self._memory**idle, 1 - self._memory**before)
        # A step without traffic ends any burst.
        ended = stored.burst * (idle > 0)
        peak = stored.peak.at_least(ended) * self._peak_memory**idle
        return SourcesPast(mean, peak, stored.burst - ended, entries)

    def learn(self, lesson: SourcesLesson, past: SourcesPast, ticks: Ticks, source_floor: float) -> None:
        weight = 1 - self._memory**ticks.count
        share = (1 - self._memory**ticks.latest) / weight
        learned = self._believed(lesson, past, ticks, source_floor)
        mean = (past.mean + (learned - past.mean) * share).at_least(lesson.accepted)
        mean = mean.replaced(lesson.unlearned, lesson.innocent)
        entry = _Entry(mean * weight, *self._follow_bursts(lesson, past, ticks))
        notable = (lesson.counts.seen >= _NOTABLE_SOURCES) | (lesson.counts.packets >= self._notable_packets)
        self.table.write(past.entries, entry.values(), ticks.count, wanted=notable)

    def has_seen_lately(self, keys: Keys, ticks: Ticks) -> Mask:
        """Whether each target has had traffic within the memory of its mean."""
        entries = self.table.read(keys)
        lately: Mask = entries.known & (ticks.count - entries.written <= 1 / (1 - self._memory))
        return lately

    def most_suspects(self, ticks: Ticks, most: int) -> Means:
        """Between steps: the means of the targets with the most suspect sources."""
        mean = self.recall(self.table.keys, ticks.between_steps).mean
        targets = np.flatnonzero(mean.suspect >= _NOTABLE_SOURCES)
        targets = targets[largest(mean.suspect[targets], most)]
        return Means(self.table.keys[targets], mean[targets].lines)

    def lift(self, earlier: Means, ticks: Ticks) -> None:
        """Between steps: raise the means that have fallen below these."""
        past = self.recall(earlier.keys, ticks.between_steps)
        mean = past.mean.at_least(SourceCounts(earlier.lines)) * (1 - self._memory**ticks.count)
        self.table.write(past.entries, _Entry(mean, past.peak, past.burst).values(), ticks.count)

    def _believed(self, lesson: SourcesLesson, past: SourcesPast, ticks: Ticks, floor: float) -> SourceCounts:
        """What the step counts as in the mean."""
        learned = lesson.innocent / ticks.backlog
        if not ticks.warming:
            # Sources that only look more suspect than before are learned in full, as they are no more.
            most, are_more = past.most_learned(floor), learned.scaled > past.mean.scaled
            np.minimum(learned.suspect, most.suspect, out=learned.suspect, where=are_more)
            np.minimum(learned.unexplained, most.unexplained, out=learned.unexplained, where=are_more)
        # A victim's means only follow its other traffic upwards, as the day goes on under attack.
        return learned.replaced(lesson.innocent.packets < lesson.counts.packets, learned.at_least(past.mean))

    def _follow_bursts(
        self, lesson: SourcesLesson, past: SourcesPast, ticks: Ticks
    ) -> tuple[Suspects, Suspects]:
        """The new `peak` and `burst`."""
        now = Suspects.among(lesson.counts) * (~lesson.announced / ticks.backlog)
        burst = past.burst * ~lesson.announced
        is_over = now.lines <= BURST_OVER_AT * burst.lines
        # Unexplained sources also fall when R learns them. That is no burst, so suspects must fall too.
        fall = np.maximum(burst.suspect - now.suspect, 0)
        ended = Suspects(np.minimum(burst.lines * is_over, fall / (1 - BURST_OVER_AT)))
        kept = self._peak_memory**ticks.latest
        return past.peak.at_least(ended) * kept, (burst * ~is_over * kept).at_least(now)

    def _worth(self, values: Floats, idle: NDArray[np.int64]) -> Floats:
        entry = _Entry.of(values)
        return (entry.mean.seen + entry.peak.suspect + entry.burst.suspect) * self._peak_memory**idle
