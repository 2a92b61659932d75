"""Which sources have been a host's clients, and which keep coming back to it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask
from ctd_worker.detect.baselines.lesson import Lesson
from ctd_worker.detect.baselines.table import StoredTable, Table
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.quantities import Line, Stack
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices, Keys, distinct
from ctd_worker.steps.rows import unpack_service
from ctd_worker.stored import Part

MAX_PAIRS = 200_000
MOST_A_STEP = 8192
NEVER = 2**32 - 1
"""The first tick of a pair that is unknown, or that has attacked."""

REGULAR_AFTER_SECONDS = 10.0
"""A client must have come this long before an attack: those who came just before it may be part of it."""
VISIT_PAUSE_SECONDS = 150.0
"""A source that is not seen for longer has ended its visit."""
PAGE_LOAD_SECONDS = 5.0
"""A browser opens its connections within this time. One that is opened later in a visit is a reconnection."""
LIFETIME_SECONDS = 7 * 24 * 3600.0

_MOST_WAITING_STEPS = 64


class _Visits(Stack):
    """What is remembered of each pair of source and host. Snapshots hold it in this order."""

    first_tick = Line()
    visit_tick = Line()
    """When its latest visit began."""
    source_port = Line()
    """The latest."""


NO_CLIENTS = Table.empty(len(_Visits.NAMES), np.uint32)


class Sightings(Part, frozen=True, tag=2):
    """One step's pairs, not yet filed in the table."""

    tick: int
    keys: Keys
    ports: NDArray[np.uint16]
    attacking: Mask


class Acquaintance(NamedTuple):
    """What is known of each stream's pair of source and host."""

    since: Indices
    """The tick at which it was first seen, or `NEVER`."""
    same_connection: Mask
    """It uses the source port that it used when it was last seen, in this visit."""
    reconnected: Mask
    """It has been here for longer than a page takes to load, and has opened another connection."""


class ClientMemory:
    def __init__(self, settings: DetectorSettings, stored: StoredTable, waiting: list[Sightings]) -> None:
        self._settings = settings
        self.table = Table(stored, MAX_PAIRS, _worth)
        self.waiting = list(waiting)

    def regular_before(self, tick: int) -> int:
        """The tick before which a source must have come, to be a regular client when an attack begins."""
        return tick - self._settings.steps_in(REGULAR_AFTER_SECONDS)

    def recall(self, streams: Streams, tick: int) -> Acquaintance:
        self._file()
        entries, steps_in = self.table.read(streams.inflow.pair_keys[streams.places]), self._settings.steps_in
        visits, idle = _Visits(entries.values), np.where(entries.known, tick - entries.written, NEVER)
        visiting = idle <= steps_in(VISIT_PAUSE_SECONDS)
        same_port = streams.one_connection & (visits.source_port == streams.main_source_port)
        return Acquaintance(
            since=np.where(idle <= steps_in(LIFETIME_SECONDS), visits.first_tick, NEVER).astype(np.intp),
            same_connection=visiting & same_port,
            reconnected=visiting & ~same_port & (tick - visits.visit_tick > steps_in(PAGE_LOAD_SECONDS)),
        )

    def learn(self, inflow: Inflow, tick: int, lesson: Lesson) -> None:
        """Note the step's pairs; of a very large step, a part that changes from tick to tick."""
        # Attackers are noted only where they may reconnect: forged ones would crowd out the real clients.
        worth_noting = ~(lesson.alarmed & inflow.kind.unsolicited) & ~lesson.unjudged
        noted = (worth_noting & inflow.watched & inflow.fresh).nonzero()[0]
        stride = len(noted) // MOST_A_STEP + 1
        noted = noted[tick % stride :: stride]
        _, source_ports, _, _ = unpack_service(inflow.rows)
        self.waiting.append(
            Sightings(tick, inflow.pair_keys[noted], source_ports[noted], lesson.announced[noted])
        )
        many_pairs = sum(len(each.keys) for each in self.waiting) >= MOST_A_STEP
        if many_pairs or len(self.waiting) >= _MOST_WAITING_STEPS:
            self._file()

    def _file(self) -> None:
        """Filing copies the table's keys, so it is done for many steps at once."""
        if not self.waiting:
            return
        waiting, self.waiting = self.waiting, []
        keys, pairs = distinct(np.concatenate([each.keys for each in waiting]))
        ticks = np.repeat([each.tick for each in waiting], [len(each.keys) for each in waiting])
        earliest_tick, latest_sighting = np.full(len(keys), NEVER), np.zeros(len(keys), np.intp)
        np.minimum.at(earliest_tick, pairs, ticks)
        np.maximum.at(latest_sighting, pairs, np.arange(len(pairs)))
        entries = self.table.read(keys)
        before = _Visits(entries.values)
        first_tick = np.where(entries.known, before.first_tick, earliest_tick)
        first_tick[pairs[np.concatenate([each.attacking for each in waiting])]] = NEVER
        pause = earliest_tick - entries.written
        visiting = entries.known & (pause <= self._settings.steps_in(VISIT_PAUSE_SECONDS))
        visits = _Visits.of(
            first_tick=first_tick,
            visit_tick=np.where(visiting, before.visit_tick, earliest_tick),
            source_port=np.concatenate([each.ports for each in waiting])[latest_sighting],
        )
        self.table.write(entries, visits.lines, ticks[latest_sighting])


def _worth(values: Floats, idle: NDArray[np.int64]) -> Floats:
    """A pair that came back outlives those seen once, for as long again as it has been known."""
    visits = _Visits(values.astype(np.float64))
    worth: Floats = np.maximum(visits.visit_tick - visits.first_tick, 0) - idle
    return worth
