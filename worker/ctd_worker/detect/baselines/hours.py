"""A bounded table that holds, for each key, the highest rate in each hour of the last eight days."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, largest, spans
from ctd_worker.detect.baselines.peaks import LARGEST_PACKET, Sizes, widest
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.steps.keys import Indices, Keys, distinct, find
from ctd_worker.steps.kinds import KIND_MASK, Kinds
from ctd_worker.stored import Part

MAX_KEYS = 50_000
HOURS_A_DAY = 24
HOURS = 8 * HOURS_A_DAY
"""The columns. They are whole days, so each keeps its time of day through any outage or reset of the clock.
The eighth day holds what comes once a week."""

_CODES_A_DOUBLING = 8
_RATE_OF_CODE = np.append(0.0, 2 ** (np.arange(1, 256) / _CODES_A_DOUBLING))
"""A rate is kept in one byte, rounded up by at most 9%."""
_SESSION_DISCOUNT = 100.0
"""For room in the table, session packets count this much less. Few rules and few filters concern them."""

Codes = NDArray[np.uint8]


class StoredHours(Part, frozen=True, tag=3):
    keys: Keys
    """Ascending. The low bits of each are a kind."""
    filled: NDArray[np.uint8]
    """(keys, HOURS / 8): a bit for each hour that has a rate. Most have none."""
    codes: Codes
    """Those rates, entry by entry."""
    sizes: NDArray[np.uint16]
    """(keys, 2): the least and the greatest size of a packet."""
    seen: Mask
    """(HOURS,): the columns that have been filled."""
    hour: int | None
    """The one being filled, counted from the epoch."""
    forgotten: int
    """The keys that have had to make room."""


NO_HOURS = StoredHours(
    keys=np.empty(0, np.uint64),
    filled=np.empty((0, HOURS // 8), np.uint8),
    codes=np.empty(0, np.uint8),
    sizes=np.empty((0, 2), np.uint16),
    seen=np.zeros(HOURS, bool),
    hour=None,
    forgotten=0,
)


class Histories(NamedTuple):
    """Whole entries of the table."""

    owners: Indices
    """For each, the position of the owner that was asked for."""
    kinds: Kinds
    rates: Floats
    """(entries, HOURS)"""
    smallest: Sizes
    largest: Sizes


class HourTable:
    """An entry stays in its row, so a new key moves only the sorted keys. Unknown keys read row 0."""

    _keys: Keys
    _rows: Indices

    def __init__(self, stored: StoredHours) -> None:
        self.seen, self.hour, self.forgotten = stored.seen.copy(), stored.hour, stored.forgotten
        room = max(MAX_KEYS, len(stored.keys)) + 1
        self._codes, self._sizes = np.zeros((room, HOURS), np.uint8), np.zeros((room, 2), np.uint16)
        codes = np.zeros((len(stored.keys), HOURS), np.uint8)
        codes[np.unpackbits(stored.filled, axis=1).view(bool)] = stored.codes
        self._fill(stored.keys, codes, stored.sizes)

    def highest(self, keys: Keys, columns: Indices | slice = slice(None)) -> Floats:
        """Each key's highest rate in these columns, or 0."""
        rows, rates = self._rows_of(keys), np.zeros(len(keys))
        known = rows.nonzero()[0]
        rates[known] = _RATE_OF_CODE[self._codes[rows[known]][:, columns].max(axis=1, initial=0)]
        return rates

    def histories(self, owners: Keys) -> Histories:
        """All entries whose keys are one of the `owners` in all but their kind."""
        first = owners & ~np.uint64(KIND_MASK)
        starts = self._keys.searchsorted(first)
        ends = self._keys.searchsorted(first | np.uint64(KIND_MASK), "right")
        places = spans(starts, ends)
        rows = self._rows[places]
        return Histories(
            np.arange(len(owners)).repeat(ends - starts),
            _kinds_in(self._keys[places]),
            _RATE_OF_CODE[self._codes[rows]],
            *self._sizes[rows].astype(np.int64).T,
        )

    def begin_hour(self, hour: int) -> None:
        """Empty its column. Those of hours that an outage skipped keep what they hold."""
        self.hour, self.seen[hour % HOURS] = hour, True
        self._codes[: len(self._keys) + 1, hour % HOURS] = 0
        if hour % HOURS_A_DAY == 0:
            self._keep(np.flatnonzero(self._codes[self._rows].any(axis=1)))

    def lift(self, keys: Keys, rates: Floats, sizes: tuple[Sizes, Sizes], columns: Indices) -> None:
        """Raise these columns to at least the `rates`. A key may repeat."""
        keys, groups = distinct(keys)
        codes = np.zeros(len(keys), np.uint8)
        np.maximum.at(codes, groups, _encode(rates))
        rows = self._admit(keys, codes)
        cells = rows[:, None], columns
        self._codes[cells] = np.maximum(self._codes[cells], codes[:, None])
        smallest, largest = widest(groups, *sizes, len(keys))
        self._sizes[rows, 0] = np.minimum(self._sizes[rows, 0], smallest)
        self._sizes[rows, 1] = np.maximum(self._sizes[rows, 1], largest)
        self._codes[0] = 0

    def lower(self, keys: Keys, rates: Floats, columns: Indices) -> None:
        """Bring these columns down to at most the `rates`."""
        cells = self._rows_of(keys)[:, None], columns
        self._codes[cells] = np.minimum(self._codes[cells], _encode(rates)[:, None])

    def to_state(self) -> StoredHours:
        codes = self._codes[self._rows]
        entries = self._keys, np.packbits(codes > 0, axis=1), codes[codes > 0], self._sizes[self._rows]
        return StoredHours(*entries, self.seen.copy(), self.hour, self.forgotten)

    def _rows_of(self, keys: Keys) -> Indices:
        places, known = find(self._keys, keys)
        rows: Indices = self._rows.take(places, mode="clip") * known if len(self._keys) else places
        return rows

    def _admit(self, keys: Keys, codes: Codes) -> Indices:
        """The rows of these ascending keys. Where room is short, the quarter of least worth is forgotten."""
        rows = self._rows_of(keys)
        new = np.flatnonzero(rows == 0)
        if not len(new):
            return rows
        admitted = new[largest(worth_of(keys[new], _RATE_OF_CODE[codes[new]]), MAX_KEYS // 4)]
        self.forgotten += len(new) - len(admitted)
        if len(self._keys) + len(admitted) > MAX_KEYS:
            worth = worth_of(self._keys, _RATE_OF_CODE[self._codes[self._rows].max(axis=1)])
            kept = largest(worth, MAX_KEYS * 3 // 4)
            self.forgotten += int(np.count_nonzero(worth) - np.count_nonzero(worth[kept]))
            self._keep(kept)
        fresh, places = (
            len(self._keys) + 1 + np.arange(len(admitted)),
            self._keys.searchsorted(keys[admitted]),
        )
        self._codes[fresh], self._sizes[fresh] = 0, (LARGEST_PACKET, 0)
        self._keys = np.insert(self._keys, places, keys[admitted])
        self._rows = np.insert(self._rows, places, fresh)
        return self._rows_of(keys)

    def _keep(self, places: Indices) -> None:
        rows = self._rows[places]
        self._fill(self._keys[places], self._codes[rows], self._sizes[rows])

    def _fill(self, keys: Keys, codes: Codes, sizes: NDArray[np.uint16]) -> None:
        self._keys, self._rows = keys, np.arange(1, len(keys) + 1)
        self._codes[self._rows], self._sizes[self._rows] = codes, sizes


def _encode(rates: Floats) -> Codes:
    codes: Codes = _RATE_OF_CODE[:-1].searchsorted(rates).astype(np.uint8)
    return codes


def _kinds_in(keys: Keys) -> Kinds:
    return (keys & np.uint64(KIND_MASK)).view(np.int64)


def worth_of(keys: Keys, rates: Floats) -> Floats:
    """Where room is short, what is worth least goes first."""
    worth: Floats = rates / np.where(KindColumns(_kinds_in(keys)).in_session, _SESSION_DISCOUNT, 1.0)
    return worth
