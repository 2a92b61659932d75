"""Each target's usual sources, and the height of their past bursts."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, faded, ratio
from ctd_worker.detect.measure.clock import Ticks
from ctd_worker.detect.model.table import Lines, StoredTable, Table
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import LEARNED_GROWTH, LONG_MEMORY_SECONDS, MEAN_SECONDS, SMALL
from ctd_worker.steps.keys import Keys

SUSPECT, UNEXPLAINED, SCALED, SOURCES, PACKETS, BYTES = range(6)
"""What is counted in a step: the sources weighed by suspicion, those of them that R does not explain,
all sources scaled up for sampling, and for the events the sources seen, the packets and the bytes."""
MAX_TARGETS = 60_000
WIDTH = 10
"""The six means, then the peak and the rise of the first two counts."""

_NOTABLE_SOURCES, _NOTABLE_PPS = 2.0, 10.0


@dataclass(frozen=True, slots=True)
class SourcesPast:
    """The past of t targets; zero for those that have none."""

    mean: Floats
    """(6, t)"""
    peak: Floats
    """(2, t): the fading height of past bursts."""
    rise: Floats
    """(2, t): the height of the burst in progress. It becomes a peak once it is over, so a ramp is none."""
    lines: Lines


class UsualSources:
    def __init__(self, settings: DetectorSettings, stored: StoredTable) -> None:
        self._settings = settings
        self._memory = settings.memory(MEAN_SECONDS)
        self._peak_memory = settings.memory(LONG_MEMORY_SECONDS / np.log(2))
        self.table = Table(
            stored,
            MAX_TARGETS,
            lambda values, idle: values[[SOURCES, 6, 8]].sum(axis=0) * self._peak_memory**idle,
        )

    def recall(self, keys: Keys, ticks: Ticks) -> SourcesPast:
        lines = self.table.read(keys)
        idle = (ticks.count - 1 - lines.written) * lines.known
        mean = lines.values[:6] * ratio(faded(self._memory, idle), 1 - self._memory ** (ticks.count - 1))
        ended = lines.values[8:] * (idle > 0)
        peak = np.maximum(lines.values[6:8], ended) * faded(self._peak_memory, idle)
        return SourcesPast(mean, peak, lines.values[8:] - ended, lines)

    def is_ordinary(self, counts: Floats, past: SourcesPast) -> Mask:
        """The targets whose step is so like their past that R may learn their sources."""
        ordinary: Mask = counts[UNEXPLAINED] <= self._most(past)[UNEXPLAINED]
        return ordinary

    def learn(
        self,
        counts: Floats,
        innocent: Floats,
        past: SourcesPast,
        ticks: Ticks,
        announced: Mask,
        accepted: Floats,
        unlearned: Mask,
    ) -> None:
        """`innocent` are the `counts` without the rows under alarm, and `accepted` those to be usual at once.

        The bursts of `announced` victims are not remembered, and those too short to be announced are.
        What `unlearned` targets have learned so far was an attack.
        """
        learned = innocent / ticks.backlog
        if not ticks.warming:
            more_sources = learned[SCALED] > past.mean[SCALED]
            learned[:2] = np.where(more_sources, np.minimum(learned[:2], self._most(past)), learned[:2])
        # A victim's means only follow its other traffic upwards, as the day goes on under attack.
        learned = np.where(innocent[PACKETS] < counts[PACKETS], np.maximum(learned, past.mean), learned)
        weight = 1 - self._memory**ticks.count
        mean = np.maximum(past.mean + (learned - past.mean) * ((1 - self._memory) / weight), accepted)
        mean = np.where(unlearned, innocent, mean)

        bursts, rise = counts[:2] * (~announced / ticks.backlog), past.rise * ~announced
        over = bursts <= rise / 2
        # What fell only because R has learned the sources was no burst.
        ended = np.minimum(rise * over, 2 * np.maximum(rise - bursts, 0)[SUSPECT])
        peak = np.maximum(past.peak, ended) * self._peak_memory
        rise = np.maximum(rise * ~over * self._peak_memory, bursts)
        notable = (counts[SOURCES] >= _NOTABLE_SOURCES) | (
            counts[PACKETS] >= _NOTABLE_PPS * self._settings.step
        )
        self.table.write(past.lines, np.concatenate([mean * weight, peak, rise]), ticks.count, notable)

    def _most(self, past: SourcesPast) -> Floats:
        return np.maximum(LEARNED_GROWTH * past.mean[:2] + SMALL * self._settings.source_floor, past.peak)
