"""Columns of raw field values, as every reader yields them, and their conversion to numbers."""

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeGuard

import msgspec
import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import format_addresses
from ctd_worker.flows.records import Addresses

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

ABSENT = math.nan
UNREADABLE = -math.inf
BLANKS = frozenset(
    {"", "-", "--", "?", "(empty)", "<nil>", "<unknown>", "<NA>", "#N/A", "\\N"}
    | {
        spell(word)
        for word in ("null", "none", "nil", "n/a", "na")
        for spell in (str.lower, str.upper, str.title)
    }
)
"""Text that stands for no value."""
OBJECT = "{...}"
"""The text of a cell that held a JSON object where a value was expected."""
_NO_VALUE = BLANKS | {None, ()}


@dataclass(frozen=True, slots=True)
class AddressColumn:
    """Addresses that were read. A row that none of the masks marks and is zero was 0.0.0.0 or ::."""

    addresses: Addresses
    blank: Mask
    unreadable: Mask

    @property
    def zero(self) -> Mask:
        return np.asarray((self.addresses[:, 0] | self.addresses[:, 1]) == 0)


Column = list[Any] | Floats | AddressColumn
"""A list holds floats, text, tuples of text and None."""


class Columns(Protocol):
    """A field's column, or None where no record has the field."""

    def __call__(self, field: str, /) -> Column | None: ...


def as_floats(numbers: Sequence[float]) -> Floats:
    """A read-only array, made in half the time that numpy takes."""
    return np.frombuffer(struct.Struct(f"{len(numbers)}d").pack(*numbers))


def numbers(column: Column, parse: Callable[[str], float], *, decimal: bool = True) -> Floats:
    """Numbers as they are, ABSENT for blanks, and text through `parse`.

    With `decimal`, text that `float` reads as a finite number is that number, and `parse` gets the rest.
    """
    if not isinstance(column, list):
        return column if isinstance(column, np.ndarray) else np.full(len(column.blank), UNREADABLE)
    meanings = _Meanings(parse)
    # Both ways give the same values. Names and dates repeat, and are quicker to look up.
    if decimal and not _is_worded(column[0]):
        values = _decimals(column, meanings)
    else:
        values = list(map(meanings.__getitem__, column))
    result = as_floats(values).copy()
    doubtful = np.flatnonzero(~np.isfinite(result)).tolist()  # The text "nan" is among them.
    result[doubtful] = [meanings[column[row]] for row in doubtful]
    return result


def _is_worded(cell: Any) -> bool:
    return isinstance(cell, str) and cell not in BLANKS and parse_number(cell) == UNREADABLE


def _decimals(cells: list[Any], meanings: "_Meanings") -> list[float]:
    try:
        return msgspec.convert(cells, list[float], strict=False)
    except msgspec.ValidationError:
        values: list[float] = []
    known: Iterable[Any] = map(meanings.get, cells, cells)
    floats = map(float, known)
    while len(values) < len(cells):
        # The loop over cells runs in C, and stops once for each distinct cell that is no plain number.
        try:
            values.extend(floats)
        except (TypeError, ValueError):
            values.append(meanings[cells[len(values)]])
    return values


class _Meanings(dict[Any, float]):
    """Parses each distinct cell once. It lives for one column of one batch, so a flood cannot grow it."""

    def __init__(self, parse: Callable[[str], float]) -> None:
        self._parse = parse

    def __missing__(self, cell: Any) -> float:
        if isinstance(cell, str):
            meaning = ABSENT if (text := cell.strip()) in BLANKS else self._parse(text)
        elif isinstance(cell, tuple):
            meaning = self._parse(",".join(cell) + ",")
        else:
            meaning = ABSENT if cell is None else cell
        self[cell] = float(meaning)
        return self[cell]


def parse_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        return UNREADABLE
    return number if math.isfinite(number) else UNREADABLE


def label(cell: Any) -> str:
    """A cell as text for comparison, so that 5, 5.0 and "5" agree. Empty for a blank."""
    if isinstance(cell, tuple):
        cell = cell[0] if cell else None
    if isinstance(cell, str):
        text = cell.strip()
        return "" if text in BLANKS else text.lower() if text.lower() in ("true", "false") else text
    if isinstance(cell, bool):
        return str(cell).lower()
    return f"{cell + 0.0:.17g}" if isinstance(cell, int | float) and not math.isnan(cell) else ""


def is_filled(column: Column) -> Mask:
    if isinstance(column, list):
        return ~np.fromiter(map(_NO_VALUE.__contains__, column), bool, len(column))
    return ~(column.blank if isinstance(column, AddressColumn) else np.isnan(column))


def _is_uniform(column: Column) -> TypeGuard[list[Any] | Floats]:
    """Whether there are cells, and all are equal, as those that name an exporter's protocol often are."""
    if isinstance(column, AddressColumn) or not len(column) or column[0] != column[-1]:
        return False
    if isinstance(column, list):
        return column.count(column[0]) == len(column)
    return not np.count_nonzero(column != column[0])


def look_up(column: Column, judge: Callable[[str], float]) -> Floats:
    """Apply `judge` to the `label` of every cell, once for each distinct one."""
    labels: Sequence[Any]
    if _is_uniform(column):
        return np.full(len(column), judge(label(column[0])), np.float64)
    if isinstance(column, list):
        verdicts = {cell: judge(label(cell)) for cell in dict.fromkeys(column)}
        return np.fromiter(map(verdicts.__getitem__, column), np.float64, len(column))
    if isinstance(column, AddressColumn):
        distinct, places = _distinct_addresses(column.addresses)
        labels = format_addresses(distinct)
    else:
        distinct, places = few_distinct(column)
        labels = distinct.tolist()
    return np.array([judge(label(cell)) for cell in labels], np.float64).take(places)


def few_distinct(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The distinct values, and each value's place among them. For few, `np.unique` is far slower."""
    ordered = np.sort(values)
    last = np.ones(len(values), bool)
    last[:-1] = (ordered[:-1] != ordered[1:]) & (ordered[:-1] == ordered[:-1])  # NaN differs from itself.
    distinct = ordered.compress(last)
    return distinct, distinct.searchsorted(values)


def _distinct_addresses(addresses: Addresses) -> tuple[NDArray[Any], NDArray[np.intp]]:
    lows, places = few_distinct(addresses[:, 1])
    if not np.count_nonzero(addresses[:, 0]):
        return np.array([0 * lows, lows]).T, places
    highs, high_places = few_distinct(addresses[:, 0])
    pairs, places = few_distinct(high_places * len(lows) + places)
    return np.array([highs[pairs // len(lows)], lows[pairs % len(lows)]]).T, places
