"""A bounded table of numbers by key, for all that is remembered of targets and pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, largest
from ctd_worker.steps.keys import Indices, Keys, find
from ctd_worker.stored import Part

Worth = Callable[[Floats, NDArray[np.int64]], Floats]
"""From the values of n entries, shape (width, n), and the ticks since each was written, to their worth."""

_NO_SLOT = 0
"""This slot always holds zeros, which unknown keys read."""


class StoredTable(Part, frozen=True, tag=2):
    keys: Keys
    values: NDArray[Any]
    """(keys, width)"""
    written: NDArray[np.int64]
    """The tick at which each entry was written."""


class Means(Part, frozen=True, tag=3):
    """What is usual for some of a table's keys."""

    keys: Keys
    lines: Floats
    """Those of a `Stack`."""

    def where(self, chosen: Mask) -> "Means":
        return Means(self.keys[chosen], self.lines[:, chosen])


@dataclass(frozen=True, slots=True)
class Entries:
    """What a table holds for n keys; zeros for those that it lacks."""

    keys: Keys
    values: Floats
    """(width, n)"""
    written: NDArray[np.int64]
    known: Mask
    places: Indices
    """Where each key is or belongs among the table's keys."""
    slots: Indices


class Table:
    """Values stay in the slot where they were first written, so a new key moves only the sorted keys."""

    keys: Keys
    _slots: Indices

    def __init__(self, stored: StoredTable, limit: int, worth: Worth) -> None:
        """Past `limit` entries, the quarter of least `worth` is forgotten."""
        self._limit, self._quarter, self._worth = limit, limit // 4, worth
        room = max(limit, len(stored.keys)) + self._quarter + 1
        self._values = np.zeros((room, stored.values.shape[1]), stored.values.dtype)
        self._written = np.zeros(room, np.int64)
        self.forgotten = 0
        """The entries that it has had no room for since it was opened."""
        self._fill(stored)

    @staticmethod
    def empty(width: int, dtype: type = np.float32) -> StoredTable:
        return StoredTable(np.empty(0, np.uint64), np.empty((0, width), dtype), np.empty(0, np.int64))

    def read(self, keys: Keys) -> Entries:
        places, known = find(self.keys, keys)
        slots = self._slots.take(places, mode="clip") * known if len(self.keys) else places
        values = self._values.take(slots, axis=0).T.astype(np.float64, order="C")
        return Entries(keys, values, self._written.take(slots), known, places, slots)

    def write(
        self, entries: Entries, values: Floats, tick: int | Indices, wanted: Mask | bool = True
    ) -> None:
        """Replace the entries last read, whose keys are distinct. Only `wanted` keys get a new entry."""
        slots, new = entries.slots, (wanted & ~entries.known).nonzero()[0]
        if len(new) > self._quarter:
            self.forgotten += len(new) - self._quarter
            new = new[largest(self._worth(values[:, new], np.zeros_like(new)), self._quarter)]
        if len(new):
            new, slots = new[entries.keys[new].argsort()], slots.copy()
            slots[new] = np.arange(len(new)) + len(self.keys) + 1
            self.keys = np.insert(self.keys, entries.places[new], entries.keys[new])
            self._slots = np.insert(self._slots, entries.places[new], slots[new])
        self._values[slots], self._written[slots] = values.T.astype(self._values.dtype, order="C"), tick
        self._values[_NO_SLOT] = self._written[_NO_SLOT] = 0
        if len(new) and len(self.keys) > self._limit:
            whole = self.to_state()
            kept = largest(self._worth(whole.values.T, np.max(tick) - whole.written), self._limit * 3 // 4)
            self.forgotten += len(whole.keys) - len(kept)
            self._fill(StoredTable(whole.keys[kept], whole.values[kept], whole.written[kept]))

    def to_state(self) -> StoredTable:
        return StoredTable(self.keys, self._values.take(self._slots, axis=0), self._written[self._slots])

    def _fill(self, stored: StoredTable) -> None:
        self.keys, self._slots = stored.keys, np.arange(1, len(stored.keys) + 1)
        self._values[self._slots], self._written[self._slots] = stored.values, stored.written
