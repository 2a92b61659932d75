"""The long memory: what each target received, with no alarm, in each hour of the last eight days."""

from collections.abc import Sequence
from functools import cache
from itertools import groupby

import numpy as np

from ctd_worker.detect.arrays import Floats, is_in, largest, sum_by
from ctd_worker.detect.baselines.hours import HOURS, HOURS_A_DAY, NO_HOURS, HourTable, StoredHours, worth_of
from ctd_worker.detect.baselines.peaks import LARGEST_PACKET, Peaks, widest
from ctd_worker.detect.baselines.readings import Layer, Readings, peer_keys, suspect_keys
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.policy import DEFAULT_FLOOR
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices, Keys, distinct, find
from ctd_worker.stored import Part

WAIT_SECONDS = 120.0
"""Rates wait this long to be filed, so that those from the beginning of an attack can still be kept out."""
FILING_SECONDS = 120.0
"""They are filed this often."""
FADING_SECONDS = 180.0
"""For so long after an attack, the smoothed rates still hold some of it."""
CREEPING_HOURS = 4
"""An attack that crept in is taken out of so many hours before its alarm."""
CREPT_IN_FACTOR, CREPT_IN_FLOORS = 2.0, 0.25
"""It crept in if its kind's usual rate is this many times that of earlier days, and these floors more."""
HOURS_OF_A_NEED = {Layer.LIGHT_SENDERS: 5, Layer.HEAVY_SENDERS: 2, Layer.EXEMPT: 1}
"""Unsolicited traffic may be wanted only if it came in so many hours. Less may have been a small attack."""

_MOST_A_MINUTE = 8192
"""Past twice as many waiting readings, a minute keeps only so many."""
_MOST_BARRED = 100_000


class StoredWeek(Part, frozen=True, tag=3):
    hours: StoredHours
    waiting: list[Readings]
    barred: Keys
    """The cells that are or were lately under an announced attack, ascending."""
    barred_steps: Indices
    """The latest step in which each was."""


NO_WEEK = StoredWeek(NO_HOURS, [], np.empty(0, np.uint64), np.empty(0, np.intp))


class Week:
    def __init__(self, settings: DetectorSettings, stored: StoredWeek) -> None:
        self._settings = settings
        self._table, self._waiting = HourTable(stored.hours), list(stored.waiting)
        self._barred, self._barred_steps = stored.barred, stored.barred_steps

    @property
    def days(self) -> float:
        """How much it has seen, up to 8."""
        return int(self._table.seen.sum()) / HOURS_A_DAY

    @property
    def forgotten(self) -> int:
        """The entries and readings that it has had no room for."""
        return self._table.forgotten

    def knows_this_hour(self, step: int) -> bool:
        """Whether it has seen this time of day, and the hour that follows, on some earlier day."""
        hour = self._hour_of(step)
        return all(self._table.seen[_days_before((hour + later) % HOURS)].any() for later in (0, 1))

    def on_earlier_days(self, cells: Keys, layer: Layer, step: int) -> Floats:
        """The highest packets a second in each cell at this time of day, give or take an hour."""
        return self._table.highest(layer.of(cells), _around(self._hour_of(step) % HOURS))

    def suspects_on_earlier_days(self, hosts: Keys, step: int) -> Floats:
        return self._table.highest(suspect_keys(hosts), _around(self._hour_of(step) % HOURS))

    def of_peers(self, streams: Streams) -> Floats:
        """For each stream, the most that its source has sent its host in its kind, in any earlier hour."""
        columns = _all_but_the_latest(self._hour_of(streams.inflow.step) % HOURS)
        return self._table.highest(peer_keys(streams.inflow, streams.places), columns)

    def received_by(self, targets: Keys) -> Peaks:
        """All that these targets have together received and may have wanted, at its height."""
        entries = self._table.histories(np.concatenate([layer.of(targets) for layer in HOURS_OF_A_NEED]))
        least_hours = np.repeat(list(HOURS_OF_A_NEED.values()), len(targets))[entries.owners]
        lasting = np.count_nonzero(entries.rates, axis=1) >= least_hours
        wanted = lasting | ~KindColumns(entries.kinds).unsolicited
        kinds, places = distinct(entries.kinds[wanted])
        packets = sum_by(places, entries.rates[wanted].max(axis=1), len(kinds))
        sizes = widest(places, entries.smallest[wanted], entries.largest[wanted], len(kinds))
        return Peaks(kinds, packets, *sizes).where((packets > 0) & (sizes[0] <= sizes[1]))

    def learn(self, step: int, readings: Sequence[Readings], attacked: Keys) -> None:
        """`attacked` are the cells under an announced attack in this step."""
        if self._waiting and step <= self._waiting[-1].step:
            # The clock was reset, and the steps to come say nothing of how long these have waited.
            self._file(len(self._waiting))
            self._barred_steps = np.minimum(self._barred_steps, step)
        self._bar(attacked, step)
        self._keep_waiting(Readings.joined(readings))
        ripe = step - self._settings.steps_in(WAIT_SECONDS)
        if self._waiting and self._waiting[0].step <= ripe - self._settings.steps_in(FILING_SECONDS):
            self._file(sum(each.step <= ripe for each in self._waiting))
        if len(self._barred):
            oldest = self._waiting[0].step if self._waiting else step
            lately = self._barred_steps >= oldest - self._settings.steps_in(FADING_SECONDS)
            self._barred, self._barred_steps = self._barred[lately], self._barred_steps[lately]

    def accept(self, readings: Sequence[Readings], cells: Keys) -> None:
        """Take the present rates of these cells as normal at every hour."""
        for each in readings:
            own = is_in(each.cells, cells) & (each.rates > 0)
            sizes = each.smallest[own], each.largest[own]
            self._table.lift(each.keys[own], each.rates[own], sizes, np.arange(HOURS))

    def to_state(self) -> StoredWeek:
        return StoredWeek(self._table.to_state(), list(self._waiting), self._barred, self._barred_steps)

    def _hour_of(self, step: int) -> int:
        return int(step * self._settings.step // 3600)

    def _keep_waiting(self, new: Readings) -> None:
        if not len(new):
            return
        self._waiting.append(new.where(new.rates > 0))
        minute = new.step * self._settings.step // 60
        count = sum(each.step * self._settings.step // 60 == minute for each in self._waiting)
        if sum(map(len, self._waiting[-count:])) > 2 * _MOST_A_MINUTE:
            merged = Readings.joined(self._waiting[-count:]).highest()
            kept = merged.where(largest(worth_of(merged.keys, merged.rates), _MOST_A_MINUTE))
            self._table.forgotten += len(merged) - len(kept)
            self._waiting[-count:] = [kept]

    def _bar(self, cells: Keys, step: int) -> None:
        if not len(cells):
            return
        # The first of equal keys is the one that stays.
        barred, firsts = np.unique(np.append(cells, self._barred), return_index=True)
        steps = np.append(np.full(len(cells), step), self._barred_steps)[firsts]
        latest = largest(steps, _MOST_BARRED)
        self._barred, self._barred_steps = barred[latest], steps[latest]

    def _file(self, count: int) -> None:
        """File the oldest of the waiting readings."""
        ripe, self._waiting = self._waiting[:count], self._waiting[count:]
        for hour, of_hour in groupby(ripe, lambda each: self._hour_of(each.step)):
            if hour != self._table.hour:
                self._table.begin_hour(hour)
            readings = Readings.joined(list(of_hour))
            readings = self._without_attacks(readings, hour) if len(self._barred) else readings
            readings = readings.where(readings.rates > 0)
            sizes = readings.smallest, readings.largest
            self._table.lift(readings.keys, readings.rates, sizes, np.array([hour % HOURS]))

    def _without_attacks(self, readings: Readings, hour: int) -> Readings:
        """What is to be filed. An attack that crept in is also taken out of what has been filed."""
        _, attacked = find(self._barred, readings.cells)
        keys, usual = readings.keys[attacked], readings.usual[attacked]
        if self.knows_this_hour(readings.step):
            earlier = self._table.highest(keys, _around(hour % HOURS))
            crept_in = usual > CREPT_IN_FACTOR * earlier + CREPT_IN_FLOORS * DEFAULT_FLOOR.packets
            lately = (hour - np.arange(CREEPING_HOURS)) % HOURS
            self._table.lower(keys[crept_in], earlier[crept_in], lately)
            usual = np.minimum(usual, earlier)
        rates = readings.rates.copy()
        rates[attacked] = usual
        no_sizes = np.where(attacked, LARGEST_PACKET, readings.smallest), readings.largest * ~attacked
        return Readings(readings.step, readings.keys, readings.cells, rates, readings.usual, *no_sizes)


@cache
def _days_before(column: int) -> Indices:
    """The columns of the same hour on the seven days before."""
    return (column - np.arange(HOURS_A_DAY, HOURS, HOURS_A_DAY)) % HOURS


@cache
def _around(column: int) -> Indices:
    return np.concatenate([_days_before((column + shift) % HOURS) for shift in (-1, 0, 1)])


@cache
def _all_but_the_latest(column: int) -> Indices:
    """A peer must not vouch for itself while it ramps up."""
    return (column - np.arange(CREEPING_HOURS, HOURS)) % HOURS
