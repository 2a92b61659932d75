"""Each target's usual and recent rate in each kind of traffic."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, largest, ratio, spans
from ctd_worker.detect.baselines.table import Entries, Means, StoredTable, Table
from ctd_worker.detect.baselines.ticks import Ticks
from ctd_worker.detect.measure.cells import Cells
from ctd_worker.detect.policy import DEFAULT_FLOOR
from ctd_worker.detect.quantities import Rates
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices, Keys, distinct
from ctd_worker.steps.kinds import KIND_MASK, Kinds
from ctd_worker.stored import Part

MAX_CELLS = 100_000

MEAN_SECONDS = 600.0
"""The memory of the usual traffic: longer than most attacks, and shorter than the swing of a day."""
RECENT_SECONDS = 20.0
"""The memory of the smoothed rate, in which a thin flood gathers enough samples."""
RECENT_SWING = 1.3
"""The factor by which a rate may exceed the smoothed rate, and still be the same."""
MOST_LEARNED_GROWTH = 1.5
"""A step counts as at most this many times the mean, or a ramp would lift its own limit."""
ALWAYS_LEARNED_FLOORS = 0.25
"""It may count as this many default floors more, so that a mean can rise from nothing."""
VANISHED_SHARE = 0.7
"""Traffic whose smoothed rate has fallen below this share of its mean may have gone out of sight."""
UNVANISHED_WEIGHT = 0.1
"""Other traffic may be about to: long flows are still counted, and a short silence hardly shows."""

_NOTABLE_PPS = 1.0
"""A slower cell gets no entry in the table."""
_RATE_WIDTH = len(Rates.NAMES)

NO_RATES = Table.empty(2 * _RATE_WIDTH)
"""An entry is the mean, which starts from 0 and is corrected for that when read, and then the recent rate."""


@dataclass(frozen=True, slots=True)
class RatesPast:
    """The past of each of a step's cells."""

    mean: Rates
    recent: Rates
    """Smoothed over the latest steps, this one included."""
    entries: Entries


class UsualMix(Part, frozen=True, tag=2):
    """What a victim received before its incident, by kind. It has no kinds if nothing was received."""

    kinds: Kinds
    rates: Floats
    """The lines of a `Rates`."""

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64), Rates.zeros(0).lines)

    @property
    def by_kind(self) -> Rates:
        return Rates(self.rates)


class RememberedCells(NamedTuple):
    """All cells that the table holds for some targets, whether or not they have traffic now."""

    owners: Indices
    """Each cell's position among those targets."""
    kinds: Kinds
    mean: Rates
    recent: Rates
    """Smoothed as if this step had no traffic."""
    earlier: Rates
    """The mean without the latest steps, which may hold the beginning of an attack."""

    def mix(self) -> UsualMix:
        """The sum of the targets' `earlier` traffic."""
        had_traffic = self.earlier.packets > 0
        kinds, places = distinct(self.kinds[had_traffic])
        return UsualMix(kinds, self.earlier[had_traffic].summed_by(places, len(kinds)).lines)


class UsualRates:
    def __init__(self, settings: DetectorSettings, stored: StoredTable) -> None:
        self._memory = settings.memory(MEAN_SECONDS)
        self._recent_memory = 1 - 1 / settings.steps_in(RECENT_SECONDS)
        self.table = Table(
            stored, MAX_CELLS, lambda values, idle: _load(Rates(values[:_RATE_WIDTH])) * self._memory**idle
        )

    def recall(self, cells: Cells, ticks: Ticks) -> RatesPast:
        entries = self.table.read(cells.keys)
        mean, recent = self._faded(entries, ticks)
        kept = self._recent_memory**ticks.latest
        added = (1 - kept) / ticks.backlog
        smoothed = recent * kept + cells.rates * added
        smoothed.variance = kept**2 * recent.variance + added**2 * cells.rates.variance
        return RatesPast(mean, smoothed, entries)

    def learn(
        self,
        cells: Cells,
        past: RatesPast,
        ticks: Ticks,
        *,
        attacked: Mask,
        accepted: Floats,
        unlearned: Mask,
    ) -> None:
        """`attacked` cells keep their means, and `unlearned` ones lose them.

        Any other mean rises at once to the `accepted` share of the step.
        """
        now = cells.rates / ticks.backlog
        learned = now if ticks.warming else now * _share_believed(now, past.mean)
        weight = 1 - self._memory**ticks.count
        mean = past.mean + (learned - past.mean) * (~attacked * (1 - self._memory**ticks.latest) / weight)
        if accepted.any():
            mean = mean.replaced(accepted * now.packets > mean.packets, now * accepted)
        values = np.concatenate([(mean * (weight * ~unlearned)).lines, past.recent.lines])
        self.table.write(past.entries, values, ticks.count, wanted=now.packets >= _NOTABLE_PPS)

    def expected_packets(self, cells: Keys, ticks: Ticks, margin: float) -> Floats:
        """The highest rate in each cell that would be no change: `margin` times its mean, or its latest."""
        entries = self.table.read(cells)
        idle = ticks.count - entries.written
        mean, recent = Rates(entries.values[:_RATE_WIDTH]), Rates(entries.values[_RATE_WIDTH:])
        expected: Floats = np.maximum(
            mean.packets * margin * self._memory**idle,
            recent.packets * RECENT_SWING * self._recent_memory**idle,
        )
        return expected

    def most_at_stake(self, ticks: Ticks, most: int) -> Means:
        """Between steps: the heaviest means, and above all those whose traffic has lately fallen away."""
        mean, recent = self._faded(self.table.read(self.table.keys), ticks.between_steps)
        weights = np.where(recent.packets < VANISHED_SHARE * mean.packets, 1.0, UNVANISHED_WEIGHT)
        cells = largest(_load(mean) * weights, most)
        return Means(self.table.keys[cells], mean[cells].lines)

    def lift(self, earlier: Means, ticks: Ticks) -> None:
        """Between steps: raise the means that have fallen below these."""
        entries = self.table.read(earlier.keys)
        mean, recent = self._faded(entries, ticks.between_steps)
        mean = mean.replaced(Rates(earlier.lines).packets > mean.packets, Rates(earlier.lines))
        values = np.concatenate([(mean * (1 - self._memory**ticks.count)).lines, recent.lines])
        self.table.write(entries, values, ticks.count)

    def remembered(self, targets: Keys, ticks: Ticks) -> RememberedCells:
        first, keys = targets & ~np.uint64(KIND_MASK), self.table.keys
        starts, ends = keys.searchsorted(first), keys.searchsorted(first | np.uint64(KIND_MASK), "right")
        entries = self.table.read(keys[spans(starts, ends)])
        mean, recent = self._faded(entries, ticks)
        return RememberedCells(
            owners=np.arange(len(targets)).repeat(ends - starts),
            kinds=(entries.keys & np.uint64(KIND_MASK)).view(np.int64),
            mean=mean,
            recent=recent * self._recent_memory**ticks.latest,
            earlier=self._without_latest_steps(mean, recent, ticks),
        )

    def _without_latest_steps(self, mean: Rates, recent: Rates, ticks: Ticks) -> Rates:
        """The recent rate says what the latest steps added to the mean, so it can be taken out again."""
        their_weight = (1 - self._memory) / (1 - self._recent_memory)
        their_share = ratio(their_weight, 1 - self._memory**ticks.before)
        if their_share >= 1:
            return Rates.zeros(len(mean))
        learned = recent.packets * np.minimum(ratio(_most_learned(mean), _load(recent)), 1)
        left = np.maximum(ratio(mean.packets - their_share * learned, mean.packets), 0)
        return mean * np.asarray(left / (1 - their_share))

    def _faded(self, entries: Entries, ticks: Ticks) -> tuple[Rates, Rates]:
        """The mean and recent rates as they stood at the end of the tick before this one."""
        before = ticks.before
        idle = (before - entries.written) * entries.known
        mean, recent = Rates(entries.values[:_RATE_WIDTH]), Rates(entries.values[_RATE_WIDTH:])
        fading = self._recent_memory**idle
        recent = recent * fading
        recent.variance *= fading
        return mean * ratio(self._memory**idle, 1 - self._memory**before), recent


def _share_believed(now: Rates, mean: Rates) -> Floats:
    """The share of a step's traffic that counts towards the mean."""
    load = _load(now)
    # One more sample is always believed, or a rate that is seldom sampled would be learned too low.
    one_sample = ratio(now.variance, now.packets**2) * load
    share: Floats = np.minimum(ratio(_most_learned(mean) + one_sample, load), 1)
    return share


def _most_learned(mean: Rates) -> Floats:
    """The highest load that a step adds to this mean."""
    return MOST_LEARNED_GROWTH * _load(mean) + ALWAYS_LEARNED_FLOORS


def _load(rates: Rates) -> Floats:
    """In default floors, by packets or by bits, whichever is more."""
    load: Floats = np.maximum(rates.packets / DEFAULT_FLOOR.packets, rates.bits / DEFAULT_FLOOR.bits)
    return load
