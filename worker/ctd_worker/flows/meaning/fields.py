"""The fields of a batch of records of one format, by role, with a note of which records are at fault."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import read_addresses
from ctd_worker.flows.formats.declaration import ANY_VALUE, Claim, Condition, Format
from ctd_worker.flows.notices import Notices
from ctd_worker.flows.readers.cells import (
    ABSENT,
    BLANKS,
    UNREADABLE,
    AddressColumn,
    Column,
    Columns,
    Floats,
    Mask,
    is_filled,
    label,
    look_up,
    numbers,
    parse_number,
)
from ctd_worker.flows.readers.reader import Reading
from ctd_worker.flows.rejects import Refusal, quote

_FIELDS_NAMED = 3
_TRUTHS = {"true": 1.0, "false": 0.0}


class _ColumnCache(dict[str, Column | None]):
    """Reads each field's column when it is first asked for."""

    def __init__(self, read: Columns) -> None:
        self._read = read

    def __missing__(self, field: str) -> Column | None:
        column = self[field] = self._read(field)
        return column


class Fields:
    """Reads each role from the first of its fields that a record fills.

    Records drop out of `wanted` as they prove to be no flows or faulty, so each has one outcome.
    """

    def __init__(self, declared: Format, reading: Reading, count: int, notices: Notices) -> None:
        self.format = declared
        self.notices = notices
        self.count = count
        self.column: Callable[[str], Column | None] = _ColumnCache(reading.columns).__getitem__
        self._all, self._absent = np.ones(count, bool), np.full(count, ABSENT)
        self._none = np.zeros(count, bool)
        self.wanted: Mask = self._all.copy()
        self.faults: dict[int, Refusal] = {}
        self.used: dict[str, list[str]] = {}
        """By role, the fields that have given it a value."""
        self._sources: dict[str, list[tuple[str, Mask]]] = {}
        """By role, the fields that were read in turn, each with the records that were left to it."""
        self._gaps: dict[str, Mask] = {}

    def has(self, *roles: str) -> bool:
        """Whether any record has a field for one of the roles."""
        for role in roles:
            for field in self.format.roles[role]:
                if self.column(field) is not None:
                    return True
        return False

    def first(self, role: str, convert: Callable[[Column], Floats]) -> Floats:
        """The role's first value that is not ABSENT once converted. The array must not be altered."""
        values, gaps, missing = None, self._all, self.count
        sources = self._sources[role] = []
        used = self.used[role] = []
        for field in self.format.roles[role]:
            if (column := self.column(field)) is None:
                continue
            values = convert(column) if values is None else np.where(gaps, convert(column), values)
            sources.append((field, gaps))
            gaps, missed = np.isnan(values), missing
            if (missing := int(np.count_nonzero(gaps))) < missed:
                used.append(field)
            if not missing:
                break
        self._gaps[role] = gaps
        return self._absent if values is None else values

    def gaps(self, role: str) -> Mask:
        """The records that gave no value when the role was read."""
        return self._gaps[role]

    def numbers(
        self, role: str, parse: Callable[[str], float] = parse_number, *, decimal: bool = True
    ) -> Floats:
        return self.first(role, lambda column: numbers(column, parse, decimal=decimal))

    def addresses(self, role: str) -> tuple[AddressColumn, Mask]:
        """The role's addresses, and which records have any of its fields at all, blank or not."""
        found, given = None, self._none
        sources = self._sources[role] = []
        used = self.used[role] = []
        for field in self.format.roles[role]:
            if (column := self.column(field)) is None:
                continue
            gaps = self._all if found is None else found.zero & ~found.unreadable
            if not np.count_nonzero(gaps):
                break
            read, present = _address_column(column)
            given = given | present
            sources.append((field, gaps & present))
            if found is not None:
                read = AddressColumn(
                    np.where(gaps[:, None], read.addresses, found.addresses),
                    found.blank & read.blank,
                    np.where(gaps, read.unreadable, found.unreadable),
                )
            found = read
            used.append(field)
        return found or AddressColumn(np.zeros((self.count, 2), np.uint64), self._all, self._none), given

    def any_of(self, condition: Condition, *, listed: bool = True) -> Mask:
        """Records that fill one of the condition's fields with a value that is, or is not, listed."""
        found = np.zeros(self.count, bool)
        for field, values in condition.items():
            if (column := self.column(field)) is not None:
                found |= _holds(column, values, listed)
        return found

    def where(self, claim: Claim) -> Mask:
        """The records of which the format claims something. The array must not be altered."""
        if isinstance(claim, bool):
            return self._all if claim else self._none
        return self.any_of(claim)

    def filled(self, names: Iterable[str]) -> Mask:
        """Records that have a value in any of these fields."""
        found = np.zeros(self.count, bool)
        for field in names:
            if (column := self.column(field)) is not None and not found.all():
                found |= is_filled(column)
        return found

    def cell(self, role: str, row: int) -> tuple[str, object]:
        """The field from which the role was last read for this row, and what it holds."""
        read = (field for field, records in reversed(self._sources[role]) if records[row])
        field = next(read, self.format.roles[role][0])
        column = self.column(field)
        return field, None if column is None or isinstance(column, AddressColumn) else column[row]

    def drop(self, rows: Mask) -> int:
        """Set rows aside without fault, and count those that were still wanted."""
        if dropped := int(np.count_nonzero(rows & self.wanted)):
            self.wanted &= ~rows
        return dropped

    def warn(self, topic: str, text: str) -> None:
        """Say something once for this format. The text follows the format's name."""
        self.notices.warn((self.format.name, topic), f"{self.format.name} {text}")

    def forgive(self, role: str, values: Floats, complaint: str) -> Floats:
        """An optional role's values, with the unreadable ones ABSENT. The first of those is reported."""
        lost = values == UNREADABLE
        if not np.count_nonzero(lost):
            return values
        for row in np.flatnonzero(lost & self.wanted)[:1].tolist():
            self.warn(
                role, f"{self._describe(role, row)} {complaint}: such records count, with `{role}` unknown"
            )
        return np.where(lost, ABSENT, values)

    def whole(self, role: str, values: Floats, highest: int) -> NDArray[np.uint16]:
        """Whole numbers from 0 to `highest`, refusing others; 0 where absent, which some write as -1."""
        whole = np.fmin(np.fmax(values, 0), highest).astype(np.uint16)
        if np.count_nonzero(altered := whole != values):
            wrong = altered & ~np.isnan(values) & (values != -1)
            self.refuse(wrong, "bad_field", role, f"is no whole number from 0 to {highest}")
        return whole

    def truths(self, role: str, otherwise: Mask) -> Mask:
        """A role that is true or false, or 1 or 0. `otherwise` stands in where a record does not say."""
        if not self.has(role):
            return otherwise
        values = self.numbers(role, lambda text: _TRUTHS.get(text.lower(), UNREADABLE))
        values = np.where((values == 0) | (values == 1) | np.isnan(values), values, UNREADABLE)
        values = self.forgive(role, values, "is neither true nor false")
        return np.where(np.isnan(values), otherwise, values == 1)

    def refuse(self, rows: Mask, reason: str, role: str, complaint: str) -> None:
        """Fault rows for the value that they give a role."""
        for row in self._take(rows):
            self.faults[row] = Refusal(reason, f"{self.format.name} {self._describe(role, row)} {complaint}")

    def refuse_lacking(self, rows: Mask, role: str, meaning: str) -> None:
        """Fault rows for having no value for a role."""
        if faulty := self._take(rows):
            fields = " or ".join(map(quote, self.format.roles[role][:_FIELDS_NAMED]))
            detail = f"{self.format.name} record has no {meaning} ({fields})"
            self.faults.update(dict.fromkeys(faulty, Refusal("missing_field", detail)))

    def _describe(self, role: str, row: int) -> str:
        field, cell = self.cell(role, row)
        return f"field {quote(field)}" + ("" if cell is None else f" = {quote(cell)}")

    def _take(self, rows: Mask) -> list[int]:
        if not np.count_nonzero(rows):
            return []
        taken: list[int] = np.flatnonzero(rows & self.wanted).tolist()
        self.wanted[taken] = False
        return taken


def _holds(column: Column, values: frozenset[str], listed: bool) -> Mask:
    if ANY_VALUE in values:
        return is_filled(column) & listed
    if listed and isinstance(column, np.ndarray):
        # Labels of numbers are equal only if the numbers are, so a comparison saves telling them apart.
        found = np.zeros(len(column), bool)
        for number in _numbers_among(values):
            found |= column == number
        return found
    return look_up(column, lambda text: bool(text) and (text in values) == listed) > 0


@cache
def _numbers_among(labels: frozenset[str]) -> list[float]:
    return [number for text in labels if label(number := parse_number(text)) == text]


def _address_column(column: Column) -> tuple[AddressColumn, Mask]:
    if isinstance(column, AddressColumn):
        return column, np.ones(len(column.blank), bool)
    assert isinstance(column, list)
    addresses, unreadable = read_addresses(column)
    blank, present = np.zeros(len(column), bool), np.ones(len(column), bool)
    rows = np.flatnonzero(unreadable).tolist()
    present[rows] = [column[row] is not None for row in rows]
    blank[rows] = [(column[row] or "").strip() in BLANKS for row in rows]
    return AddressColumn(addresses, blank, unreadable & ~blank), present
