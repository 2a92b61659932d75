"""A bounded table of numbers by key, for all that is remembered of targets and pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, largest
from ctd_worker.steps.keys import Indices, Keys, find
from ctd_worker.stored import Part


class StoredTable(Part, frozen=True, tag=2):
    keys: Keys
    values: NDArray[Any]
    """(keys, width)"""
    written: NDArray[np.int64]
    """The tick at which each line was written."""


@dataclass(frozen=True, slots=True)
class Lines:
    """What a table holds for n keys; zeros for those that it lacks."""

    keys: Keys
    values: Floats
    """(width, n)"""
    written: NDArray[np.int64]
    known: Mask
    places: Indices


class Table:
    def __init__(
        self, stored: StoredTable, limit: int, worth: Callable[[Floats, NDArray[np.int64]], Floats]
    ) -> None:
        """Past `limit` lines, the quarter of least `worth` is forgotten. That takes values and their ages."""
        self._limit, self._worth = limit, worth
        self.keys = stored.keys
        # Lines stay where they were written, so that a new key moves only the keys and the slots.
        self._slots = np.arange(len(self.keys))
        room = max(limit, len(self.keys)) + limit // 4
        self._values = np.zeros((room, stored.values.shape[1]), stored.values.dtype)
        self._written = np.zeros(room, np.int64)
        self._values[self._slots], self._written[self._slots] = stored.values, stored.written

    @staticmethod
    def empty(width: int, dtype: type = np.float32) -> StoredTable:
        return StoredTable(np.empty(0, np.uint64), np.empty((0, width), dtype), np.empty(0, np.int64))

    def read(self, keys: Keys) -> Lines:
        places, known = find(self.keys, keys)
        slots = self._slots.take(places, mode="clip") if len(self.keys) else places
        values = self._values.take(slots, axis=0).T.astype(np.float64, order="C") * known
        return Lines(keys, values, self._written[slots] * known, known, places)

    def write(self, lines: Lines, values: Floats, tick: int | Indices, wanted: Mask | bool = True) -> None:
        """Replace the lines last read, whose keys are distinct. Only `wanted` keys are given a new line."""
        ticks, old = np.full(len(lines.keys), tick), lines.known.nonzero()[0]
        slots = self._slots[lines.places[old]]
        self._values[slots], self._written[slots] = values.take(old, axis=1).T, ticks[old]
        new = (wanted & ~lines.known).nonzero()[0]
        if not len(new):
            return
        if len(new) > self._limit // 4:
            new = new[largest(self._worth(values[:, new], 0 * new), self._limit // 4)]
        new = new[lines.keys[new].argsort()]
        slots = np.arange(len(self.keys), len(self.keys) + len(new))
        self._values[slots], self._written[slots] = values[:, new].T, ticks[new]
        self.keys = np.insert(self.keys, lines.places[new], lines.keys[new])
        self._slots = np.insert(self._slots, lines.places[new], slots)
        if len(self.keys) > self._limit:
            whole = self.to_state()
            kept = largest(self._worth(whole.values.T, ticks.max() - whole.written), self._limit * 3 // 4)
            self.keys, self._slots = self.keys[kept], np.arange(len(kept))
            self._values[: len(kept)], self._written[: len(kept)] = whole.values[kept], whole.written[kept]

    def to_state(self) -> StoredTable:
        return StoredTable(self.keys, self._values.take(self._slots, axis=0), self._written[self._slots])
