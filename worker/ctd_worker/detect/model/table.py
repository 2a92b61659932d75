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
    slots: Indices


class Table:
    keys: Keys
    _slots: Indices

    def __init__(
        self, stored: StoredTable, limit: int, worth: Callable[[Floats, NDArray[np.int64]], Floats]
    ) -> None:
        """Past `limit` lines, the quarter of least `worth` is forgotten. That takes values and their ages."""
        self._limit, self._worth = limit, worth
        # Lines stay where they were written, so that a new key moves only the keys and the slots.
        # Slot 0 is the line of zeros that unknown keys read.
        room = max(limit, len(stored.keys)) + limit // 4 + 1
        self._values = np.zeros((room, stored.values.shape[1]), stored.values.dtype)
        self._written = np.zeros(room, np.int64)
        self._fill(stored)

    @staticmethod
    def empty(width: int, dtype: type = np.float32) -> StoredTable:
        return StoredTable(np.empty(0, np.uint64), np.empty((0, width), dtype), np.empty(0, np.int64))

    def read(self, keys: Keys) -> Lines:
        places, known = find(self.keys, keys)
        slots = self._slots.take(places, mode="clip") * known if len(self.keys) else places
        values = self._values.take(slots, axis=0).T.astype(np.float64, order="C")
        return Lines(keys, values, self._written.take(slots), known, places, slots)

    def write(self, lines: Lines, values: Floats, tick: int | Indices, wanted: Mask | bool = True) -> None:
        """Replace the lines last read, whose keys are distinct. Only `wanted` keys are given a new line."""
        slots, new = lines.slots, (wanted & ~lines.known).nonzero()[0]
        if len(new) > self._limit // 4:
            new = new[largest(self._worth(values[:, new], 0 * new), self._limit // 4)]
        if len(new):
            new, slots = new[lines.keys[new].argsort()], slots.copy()
            slots[new] = np.arange(len(new)) + len(self.keys) + 1
            self.keys = np.insert(self.keys, lines.places[new], lines.keys[new])
            self._slots = np.insert(self._slots, lines.places[new], slots[new])
        _whole_lines(self._values)[slots] = _whole_lines(values.T.astype(self._values.dtype, order="C"))
        self._written[slots] = tick
        self._values[0] = self._written[0] = 0
        if len(new) and len(self.keys) > self._limit:
            whole = self.to_state()
            kept = largest(self._worth(whole.values.T, np.max(tick) - whole.written), self._limit * 3 // 4)
            self._fill(StoredTable(whole.keys[kept], whole.values.take(kept, axis=0), whole.written[kept]))

    def to_state(self) -> StoredTable:
        return StoredTable(self.keys, self._values.take(self._slots, axis=0), self._written[self._slots])

    def _fill(self, stored: StoredTable) -> None:
        end = len(stored.keys) + 1
        self.keys, self._slots = stored.keys, np.arange(1, end)
        self._values[1:end], self._written[1:end] = stored.values, stored.written


def _whole_lines(values: NDArray[Any]) -> NDArray[np.void]:
    """Each line as one item, which numpy moves several times as fast."""
    return values.view(f"V{values.shape[1] * values.itemsize}").ravel()
