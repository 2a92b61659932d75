"""Each target's usual and recent rate in each kind of traffic."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, faded, ratio, spans, sum_by
from ctd_worker.detect.measure.clock import Ticks
from ctd_worker.detect.measure.rates import BPS, KIND_MASK, PPS, VARIANCE, Rates
from ctd_worker.detect.model.table import Lines, StoredTable, Table
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import (
    FLOOR_BPS,
    FLOOR_PPS,
    LEARNED_GROWTH,
    MEAN_SECONDS,
    RECENT_SECONDS,
    SMALL,
)
from ctd_worker.steps.keys import Indices, Keys, distinct
from ctd_worker.steps.kinds import Kinds
from ctd_worker.stored import Part

MAX_CELLS = 100_000
WIDTH = 10
"""Two rates: the mean, which starts from 0 and is corrected for that when read, and the recent one."""

_NOTABLE_PPS = 1.0


@dataclass(frozen=True, slots=True)
class RatesPast:
    """The past of a step's c cells, as rates of shape (5, c)."""

    mean: Floats
    recent: Floats
    """Smoothed over the latest steps, this one included."""
    backlog: float
    lines: Lines


class UsualMix(Part, frozen=True, tag=2):
    """What a victim received before its incident: k kinds, none if there is no past to go by."""

    kinds: Kinds
    rates: Floats
    """(5, k)"""


@dataclass(frozen=True, slots=True)
class Habit:
    """All k kinds that one target is remembered for, ascending."""

    kinds: Kinds
    recent: Floats
    """Packets a second, smoothed as if this step had none of the kind."""
    mean: Floats
    mix: UsualMix


class UsualRates:
    def __init__(self, settings: DetectorSettings, stored: StoredTable) -> None:
        self._memory = settings.memory(MEAN_SECONDS)
        self._recent_memory = 1 - 1 / settings.steps_in(RECENT_SECONDS)
        self.table = Table(stored, MAX_CELLS, lambda values, idle: _load(values) * self._memory**idle)

    def recall(self, rates: Rates, ticks: Ticks) -> RatesPast:
        lines = self.table.read(rates.keys)
        mean, recent = self._faded(lines, ticks.count - 1)
        gain, kept = (1 - self._recent_memory) / ticks.backlog, self._recent_memory
        smoothed = kept * recent + gain * rates.values
        smoothed[VARIANCE] = kept**2 * recent[VARIANCE] + gain**2 * rates.values[VARIANCE]
        return RatesPast(mean, smoothed, ticks.backlog, lines)

    def learn(
        self, rates: Rates, past: RatesPast, ticks: Ticks, attacked: Mask, accepted: Floats, unlearned: Mask
    ) -> None:
        """`attacked` cells keep their means, and `unlearned` ones lose them.

        Any other mean rises at once to the `accepted` share of the step.
        """
        now = rates.values / ticks.backlog
        # One more sample is always believed, or a rate that is seldom sampled would be learned too low.
        one_sample = ratio(now[VARIANCE], now[PPS] ** 2) * _load(now)
        most = _most_learned(past.mean) + one_sample
        learned = now if ticks.warming else now * np.minimum(ratio(most, _load(now)), 1)
        weight = 1 - self._memory**ticks.count
        mean = past.mean + (learned - past.mean) * (~attacked * (1 - self._memory) / weight)
        risen = (accepted * now[PPS] > mean[PPS]).nonzero()[0]
        mean[:, risen] = accepted[risen] * now[:, risen]
        mean[:, unlearned.nonzero()[0]] = 0
        self.table.write(
            past.lines, np.concatenate([mean * weight, past.recent]), ticks.count, now[PPS] >= _NOTABLE_PPS
        )

    def mixes(self, targets: Keys, ticks: Ticks) -> tuple[Indices, Kinds, Floats]:
        """All cells of these targets: each one's target and kind, and its mean rate before the latest steps.

        Those steps are taken out because they may hold the beginning of an attack.
        """
        owners, kinds, lines = self._cells_of(targets)
        return owners, kinds, self._before_latest(*self._faded(lines, ticks.count - 1), ticks)

    def habits(self, targets: Keys, ticks: Ticks) -> Iterator[Habit]:
        """One for each target, in order."""
        owners, kinds, lines = self._cells_of(targets)
        mean, recent = self._faded(lines, ticks.count - 1)
        earlier, paused = self._before_latest(mean, recent, ticks), self._recent_memory * recent[PPS]
        for start, end in pairwise(owners.searchsorted(np.arange(len(targets) + 1)).tolist()):
            usual = start + (earlier[PPS, start:end] > 0).nonzero()[0]
            mix = UsualMix(kinds[usual], earlier[:, usual])
            yield Habit(kinds[start:end], paused[start:end], mean[PPS, start:end], mix)

    def mix_of(self, targets: Keys, ticks: Ticks) -> UsualMix:
        """The sum of these targets' usual traffic."""
        _, kinds, rates = self.mixes(targets, ticks)
        found, places = distinct(kinds[rates[PPS] > 0].view(np.uint64))
        return UsualMix(found.view(np.int64), sum_by(places, rates[:, rates[PPS] > 0], len(found)))

    def _before_latest(self, mean: Floats, recent: Floats, ticks: Ticks) -> Floats:
        share = ratio((1 - self._memory) / (1 - self._recent_memory), 1 - self._memory ** (ticks.count - 1))
        learned = recent[PPS] * np.minimum(ratio(_most_learned(mean), _load(recent)), 1)
        earlier = (
            np.maximum(ratio(mean[PPS] - share * learned, mean[PPS]), 0) / (1 - share) if share < 1 else 0
        )
        return mean * earlier

    def _cells_of(self, targets: Keys) -> tuple[Indices, Kinds, Lines]:
        first, keys = targets & ~np.uint64(KIND_MASK), self.table.keys
        starts, ends = keys.searchsorted(first), keys.searchsorted(first | np.uint64(KIND_MASK), "right")
        lines = self.table.read(keys[spans(starts, ends)])
        kinds = (lines.keys & np.uint64(KIND_MASK)).view(np.int64)
        return np.arange(len(targets)).repeat(ends - starts), kinds, lines

    def _faded(self, lines: Lines, tick: int) -> tuple[Floats, Floats]:
        """The mean and recent rates as they stood at the end of `tick`."""
        idle = (tick - lines.written) * lines.known
        fading = faded(self._recent_memory, idle)
        recent = lines.values[5:] * fading
        recent[VARIANCE] *= fading
        return lines.values[:5] * ratio(faded(self._memory, idle), 1 - self._memory**tick), recent


def _most_learned(mean: Floats) -> Floats:
    """The highest load that a step adds to this mean."""
    return LEARNED_GROWTH * _load(mean) + SMALL


def _load(rates: Floats) -> Floats:
    """In default floors."""
    return np.asarray(np.maximum(rates[PPS] / FLOOR_PPS, rates[BPS] / FLOOR_BPS))
