"""Which sources have been a host's clients, and which keep coming back to it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.model.table import StoredTable, Table
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import MOMENT_SECONDS, QUIET_SECONDS
from ctd_worker.steps.keys import Indices, Keys, distinct
from ctd_worker.steps.rows import unpack_service
from ctd_worker.stored import Part

MAX_PAIRS = 200_000
MOST_A_STEP = 8192
NEVER = 2**32 - 1
"""The first tick of a pair that has attacked."""
WIDTH = 3
"""The ticks at which a pair was first seen and its latest visit began, and its latest source port."""

_MOST_WAITING_STEPS = 64
_LIFETIME_SECONDS = 7 * 24 * 3600.0


class Sightings(Part, frozen=True, tag=2):
    """One step's pairs, not yet filed in the table."""

    tick: int
    keys: Keys
    ports: NDArray[np.uint16]
    attacking: Mask


@dataclass(frozen=True, slots=True)
class Acquaintance:
    """What is known of each row's pair."""

    since: Indices
    """The tick at which it was first seen; `NEVER` for a stranger."""
    same_connection: Mask
    reconnected: Mask
    """It has been here for more than a moment, and has opened another connection."""


class ClientMemory:
    def __init__(self, settings: DetectorSettings, stored: StoredTable, waiting: list[Sightings]) -> None:
        self._settings = settings
        # A pair that came back outlives those seen once, for as long again as it has been known.
        self.table = Table(
            stored, MAX_PAIRS, lambda values, idle: np.maximum(values[1] - values[0].astype(float), 0) - idle
        )
        self.waiting = list(waiting)

    def recall(self, inflow: Inflow, tick: int) -> Acquaintance:
        self._file()
        lines, steps_in = self.table.read(inflow.pair_keys), self._settings.steps_in
        first, visit, port = lines.values
        idle = np.where(lines.known, tick - lines.written, NEVER)
        visiting = idle <= steps_in(QUIET_SECONDS)
        same = inflow.one_connection & (port == unpack_service(inflow.rows)[1])
        since = np.where(idle <= steps_in(_LIFETIME_SECONDS), first, NEVER).astype(np.intp)
        return Acquaintance(
            since, visiting & same, visiting & ~same & (tick - visit > steps_in(MOMENT_SECONDS))
        )

    def learn(self, inflow: Inflow, tick: int, rows: Mask, attacking: Mask) -> None:
        """Note these rows' pairs; of a very large step, a part that changes from tick to tick."""
        noted = (rows & inflow.watched & (inflow.held == 0)).nonzero()[0]
        stride = len(noted) // MOST_A_STEP + 1
        noted = noted[tick % stride :: stride]
        ports = unpack_service(inflow.rows)[1][noted]
        self.waiting.append(Sightings(tick, inflow.pair_keys[noted], ports, attacking[noted]))
        if (
            len(self.waiting) >= _MOST_WAITING_STEPS
            or sum(len(each.keys) for each in self.waiting) >= MOST_A_STEP
        ):
            self._file()

    def _file(self) -> None:
        """Filing copies the table's keys, so it is done for many steps at once."""
        if not self.waiting:
            return
        waiting, self.waiting = self.waiting, []
        keys, places = distinct(np.concatenate([each.keys for each in waiting]))
        ticks = np.repeat([each.tick for each in waiting], [len(each.keys) for each in waiting])
        earliest, latest = np.full(len(keys), NEVER), np.zeros(len(keys), np.intp)
        np.minimum.at(earliest, places, ticks)
        np.maximum.at(latest, places, np.arange(len(places)))
        lines = self.table.read(keys)
        first = np.where(lines.known, lines.values[0], earliest)
        first[places[np.concatenate([each.attacking for each in waiting])]] = NEVER
        visiting = lines.known & (earliest - lines.written <= self._settings.steps_in(QUIET_SECONDS))
        ports = np.concatenate([each.ports for each in waiting])[latest]
        self.table.write(
            lines, np.array([first, np.where(visiting, lines.values[1], earliest), ports]), ticks[latest]
        )
