"""Which exporters can be heard, so that what they stop showing is not taken to have stopped."""

from collections import Counter
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

from msgspec.structs import replace

from ctd_worker.detect.baselines.usual_rates import MEAN_SECONDS
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.census import MAX_EXPORTERS, ExporterCount
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

SILENT_SECONDS = 120.0
"""An exporter is silent after so long. Collectors that flush once a minute stay below it."""
UNSEEN_SECONDS = 1200.0
"""While its exporter is silent, an incident waits so long. `respond` keeps a rule for longer."""
UNHEARD_SHARE = 0.2
"""A young model's means fade faster. So a busy exporter is missed after this share of the model's age."""
CHANGED_SECONDS = 3600.0
"""After a longer silence its traffic has changed, so it gets a warm-up when it returns."""
FORGOTTEN_SECONDS = 24 * 3600.0
"""A busy exporter is awaited for so long, and any other for `CHANGED_SECONDS`."""
RESCALED_WARMUP_SECONDS = 20.0
"""Where only the rates were too low, these few steps show them. A flood that begins in them is learned."""
RECORDS_OF_A_BUSY_ONE = 60.0
"""In about ten minutes. The pauses of an exporter with fewer are not worth a warning."""


class Rating(IntEnum):
    """How many of an exporter's records in a step give their sampling rate. Snapshots hold the numbers."""

    NONE = 0
    SOME = 1
    ALL = 2

    @classmethod
    def of(cls, count: ExporterCount) -> "Rating":
        return cls.ALL if not count.unrated else cls.SOME if count.unrated < count.records else cls.NONE


class Arrival(Part, frozen=True, tag=3):
    """The moment from which an exporter shows traffic that has no past."""

    tick: int
    warmed_step: int
    """The latest step of the warm-up that followed."""
    is_rescaled: bool
    """It was there before, but without its sampling rate. So what was learned of its hosts is too low."""


class KnownExporter(Part, frozen=True, tag=3):
    name: str
    rating: int
    """The best so far. Records that lose their rates altogether are as good as none."""
    records: float
    """Those of about the last ten minutes in which it was heard."""
    heard_tick: int
    heard_step: int
    resumed_step: int | None
    """The first step after its latest silence."""
    silent_tick: int | None
    """When the present silence was noticed."""
    arrival: Arrival | None

    @property
    def is_busy(self) -> bool:
        return self.records >= RECORDS_OF_A_BUSY_ONE


class StoredExporters(Part, frozen=True, tag=3):
    tick: int
    known: tuple[tuple[int, KnownExporter], ...]


NO_EXPORTERS = StoredExporters(0, ())


class Silence(NamedTuple):
    exporter: str
    was_busy: bool


class Hearing(NamedTuple):
    """What one step has shown."""

    any_fell_silent: bool
    returned: dict[int, int]
    """By the key of each exporter that is back, the `silent_tick` that it had."""


class ExporterMemory:
    """A tick is a step with any records. So an outage of all exporters makes the model forget nothing."""

    def __init__(self, settings: DetectorSettings, stored: StoredExporters) -> None:
        self._settings = settings
        self._silent, self._changed, self._forgotten = map(
            settings.steps_in, (SILENT_SECONDS, CHANGED_SECONDS, FORGOTTEN_SECONDS)
        )
        self._rescaled_warmup = min(settings.steps_in(RESCALED_WARMUP_SECONDS), settings.warmup_steps)
        self._memory = settings.memory(MEAN_SECONDS)
        self.tick, self.known = stored.tick, dict(stored.known)
        self.silences = Counter[Silence]()
        """Those of named exporters since this was opened."""

    def hear(self, slab: Slab) -> Hearing:
        """Call it once for each step, before the step is judged."""
        self.tick += 1
        returned = {}
        for key, count in slab.exporters.items():
            before, rating = self.known.get(key), Rating.of(count)
            if before is None:
                if len(self.known) < MAX_EXPORTERS:
                    self.known[key] = self._newcomer(count, slab.step)
                continue
            if self.tick - before.heard_tick > self._changed:
                self.known[key] = replace(self._newcomer(count, slab.step), resumed_step=slab.step)
            elif rating > Rating.NONE or before.rating == Rating.NONE:
                self.known[key] = self._heard_again(before, count, slab.step)
            else:
                continue
            if before.silent_tick is not None:
                returned[key] = before.silent_tick
        return Hearing(self._notice_silences(), returned)

    def end_of_quiet(self, keys: Iterable[int], last_step: int, quiet: int) -> int:
        """The step by which these exporters will have shown `quiet` steps since an attack's `last_step`.

        The quiet counts only while any of them can be heard, but they are awaited only for `UNSEEN_SECONDS`.
        """
        exporters = [self.known[key] for key in keys if key in self.known]
        if not exporters:
            return last_step + quiet
        heard_step = max(each.heard_step for each in exporters)
        heard = (each for each in exporters if each.heard_step > heard_step - self._silent)
        due = max(last_step, min(each.resumed_step or 0 for each in heard)) + quiet
        latest = last_step + max(self._settings.steps_in(UNSEEN_SECONDS), quiet)
        return min(due, latest) if heard_step >= due - self._silent else latest

    def names_of(self, keys: Iterable[int]) -> frozenset[str]:
        return frozenset(self.known[key].name for key in keys if key in self.known)

    def to_state(self) -> StoredExporters:
        return StoredExporters(self.tick, tuple(self.known.items()))

    def _newcomer(self, count: ExporterCount, step: int) -> KnownExporter:
        # Those of the first step share the model's own warm-up.
        arrival = Arrival(self.tick, step, is_rescaled=False) if self.tick > 1 else None
        return KnownExporter(
            count.name, int(Rating.of(count)), count.records, self.tick, step, None, None, arrival
        )

    def _heard_again(self, before: KnownExporter, count: ExporterCount, step: int) -> KnownExporter:
        arrival, rating = before.arrival, max(int(Rating.of(count)), before.rating)
        if rating > before.rating:
            arrival = Arrival(self.tick, step, is_rescaled=True)
        elif arrival and (self.tick - arrival.tick < self._warmup_of(arrival) or step < arrival.warmed_step):
            arrival = replace(arrival, warmed_step=step)
        was_silent = step - before.heard_step > self._silent
        if was_silent and self.tick - before.heard_tick <= self._silent:
            self._count_silence(before)  # All exporters were silent, so no step could notice it.
        # A step before the last one means that the clock was reset.
        resumed_step = step if was_silent or step < before.heard_step else before.resumed_step
        records = before.records * self._memory ** (self.tick - before.heard_tick) + count.records
        return KnownExporter(before.name, rating, records, self.tick, step, resumed_step, None, arrival)

    def _warmup_of(self, arrival: Arrival) -> int:
        return self._rescaled_warmup if arrival.is_rescaled else self._settings.warmup_steps

    def _notice_silences(self) -> bool:
        any_fell_silent = False
        for key, exporter in [item for item in self.known.items() if item[1].heard_tick < self.tick]:
            unheard = self.tick - exporter.heard_tick
            if unheard == self._silent:
                self._count_silence(exporter)
            is_missed = exporter.is_busy and unheard >= UNHEARD_SHARE * exporter.heard_tick
            if unheard >= (self._forgotten if exporter.is_busy else self._changed):
                del self.known[key]
            elif exporter.silent_tick is None and (is_missed or unheard >= self._silent):
                self.known[key], any_fell_silent = replace(exporter, silent_tick=self.tick), True
        return any_fell_silent

    def _count_silence(self, exporter: KnownExporter) -> None:
        if exporter.name:
            self.silences[Silence(exporter.name, exporter.is_busy)] += 1
