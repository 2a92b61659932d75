"""Lines of delimited text to columns: CSV and its dialects, Zeek's logs, AWS's flow logs."""

import copy
import csv
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ctd_worker.flows.formats.declaration import TIME_ROLES, Format
from ctd_worker.flows.readers.reader import Reading
from ctd_worker.flows.rejects import Refusal

DELIMITERS = ",;\t| "
_ZEEK_HEADER = "#fields\t"
_ROUNDED = re.compile(r"^\d(\.\d{0,8})?E\+(09|1\d)$")
"""An epoch that has lost its seconds. The remark that it gets makes it unreadable, and shows why."""
_THOUSANDS = re.compile(r"^ *[1-9]\d{0,2}\.\d{3} *$")
"""A count or a port in a spreadsheet that writes decimal commas. Its remark makes it unreadable too."""
_DATA = re.compile(rb"""["']\s*+:|\d\.\d++\.\d++\.\d""")
"""A key or an address: what tells a damaged record from a header, when both have the words src and dst."""
_MAX_HEADER_BYTES = 1 << 14


class TableReader:
    """Reads one record a line, so that a stray quote cannot swallow the lines after it."""

    def __init__(
        self, declared: Format, names: Sequence[str], delimiter: str, *, ragged: bool = False
    ) -> None:
        """With `ragged`, cells past the last name are ignored; without, they must be blank."""
        self.format = declared
        self._names = list(names)
        self.delimiter = delimiter
        self._ragged = ragged
        self._constants: dict[str, str] = {}
        keys = list(map(_key, names))
        # A dot is evidence: `source.ip` is Elastic's, but `source_ip` is anyone's.
        spelled = {(key, "." in name) for key, name in zip(keys, names, strict=True)} | {
            (key, False) for key in keys
        }
        marks = ({(_key(name), "." in name) for name in mark} for mark in declared.marks)
        self.is_marked = declared.is_users or any(mark <= spelled for mark in marks)
        fields = (*declared.fields, *declared.roles["layers"])
        self._indices = {field: keys.index(_key(field)) for field in fields if _key(field) in keys}
        self.repeated = [names[at] for at in self._indices.values() if keys.count(keys[at]) > 1]
        self._times = {field for role in (*TIME_ROLES, "duration") for field in declared.roles[role]}

    def with_constant(self, field: str, cell: str) -> "TableReader":
        """A reader whose every record has this cell too."""
        reader = copy.copy(self)
        reader._constants = {**self._constants, field: cell}
        return reader

    def names(self, value: bytes) -> dict[str, str | None]:
        fields = {at: field for field, at in self._indices.items()}
        return {name: fields.get(at) for at, name in enumerate(self._names) if name}

    def layers(self, values: Sequence[bytes]) -> list[Any]:
        cells = self.read(values).columns(self.format.roles["layers"][0])
        return cells if isinstance(cells, list) else [None] * len(values)

    def has(self, role: str) -> bool:
        return any(field in self._indices for field in self.format.roles[role])

    @property
    def source_name(self) -> str:
        """The source column's name as the header spells it."""
        return next(
            self._names[self._indices[field]] for field in self.format.roles["src"] if field in self._indices
        )

    @property
    def known_columns(self) -> int:
        return len(set(self._indices.values()))

    def read(self, values: Sequence[bytes]) -> Reading:
        text = b"\n".join(values)
        lines = text.decode(errors="replace").split("\n")
        width, delimiter, ignored = len(self._names), self.delimiter, self.format.ignore_lines
        unread: dict[int, Refusal | None] = {}
        skipped = {at for at, line in enumerate(values) if ignored.fullmatch(line)} if ignored else set()
        # All lines are split at once. Those that need more are parsed first, and hold an empty place.
        parsed: dict[int, list[str]] = {}
        for at in sorted(skipped.union(_irregular(text, delimiter, width))):
            cells = split_line(lines[at], delimiter)
            if not any(cells) or lines[at].startswith("#") or at in skipped:
                unread[at] = None
            elif len(cells) < width or (any(cells[width:]) and not self._ragged):
                cause = "; a quoted cell must end on its own line" if lines[at].count('"') % 2 else ""
                detail = f"expected {width} cells of {self.format.name}, found {len(cells)}{cause}"
                unread[at] = Refusal("malformed", detail)
            else:
                parsed[(at - len(unread)) * width] = cells[:width]
                lines[at] = delimiter * (width - 1)
        if unread:
            lines = [line for at, line in enumerate(lines) if at not in unread]
        cells = delimiter.join(lines).split(delimiter)
        for start, row in parsed.items():
            cells[start : start + width] = row

        def column(field: str) -> list[str] | None:
            if field not in self._indices:
                return [self._constants[field]] * len(lines) if field in self._constants else None
            texts = cells[self._indices[field] :: width]
            if field in self._times:
                joined = "".join(texts)
                if delimiter != "," and "," in joined:
                    texts = [text.replace(",", ".") for text in texts]
                if "E+" in joined:
                    texts = [_ROUNDED.sub(r"\g<0> (rounded by a spreadsheet)", text) for text in texts]
            elif delimiter in ";\t" and field not in self.format.address_fields and "." in "".join(texts):
                texts = [_THOUSANDS.sub(r"\g<0> (a point between thousands?)", text) for text in texts]
            return texts

        return Reading(column, unread)


def _irregular(text: bytes, delimiter: str, width: int) -> list[int]:
    """The lines with a quote, the wrong number of delimiters, or the start of a comment or a blank row."""
    octets = np.frombuffer(text + b"\n", np.uint8)
    starts = np.concatenate(([0], np.flatnonzero(octets == ord("\n")) + 1))
    counts = np.diff(np.searchsorted(np.flatnonzero(octets == ord(delimiter)), starts))
    odd = (counts != width - 1) | np.isin(octets[starts[:-1]], (ord("#"), ord(delimiter)))
    odd[np.searchsorted(starts, np.flatnonzero(octets == ord('"')), "right") - 1] = True
    lines: list[int] = np.flatnonzero(odd).tolist()
    return lines


def split_line(line: str, delimiter: str) -> list[str]:
    """A line's cells, unquoted and trimmed. Any run of blanks counts as one space."""
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def likely_delimiters(line: str) -> list[str]:
    """Names may hold spaces, so a space separates them only where nothing else does."""
    return [each for each in DELIMITERS if each != " " and each in line.strip(DELIMITERS)] or [" "]


def table_for_header(line: bytes, formats: Sequence[Format]) -> TableReader | None:
    """The reader for the lines under a header: the user's format, or the marked one that knows most."""
    if len(line) > _MAX_HEADER_BYTES or _DATA.search(line):
        return None
    text = line.decode(errors="replace").removeprefix(_ZEEK_HEADER).lstrip("#\ufeff")
    letters = _key.__wrapped__(text)
    tables = [
        _table(declared, text, delimiter)
        for declared in formats
        if not declared.protobuf and any(key in letters for key in _source_keys(declared))
        for delimiter in (declared.delimiter if declared.is_users else "") or likely_delimiters(text)
        if delimiter in text
    ]
    tables = [table for table in tables if table.is_marked and table.has("src") and table.has("dst")]
    return max(tables, key=lambda table: (table.format.is_users, table.known_columns), default=None)


def table_for_line(line: bytes, formats: Sequence[Format]) -> TableReader | None:
    """The reader for a line that comes with no header, if a format declares columns that fit it."""
    for declared in formats:
        if not declared.columns or b"\n" in line:
            continue
        if declared.line_pattern and not declared.line_pattern.fullmatch(line):
            continue
        text = line.decode(errors="replace")
        for delimiter in filter(text.__contains__, declared.delimiter or DELIMITERS):
            surplus = len(split_line(text, delimiter)) - len(declared.columns)
            if surplus == 0 or (surplus > 0 and declared.line_pattern):
                return _headerless(declared, delimiter)
    return None


@lru_cache(64)
def _headerless(declared: Format, delimiter: str) -> TableReader:
    return TableReader(declared, declared.columns, delimiter, ragged=declared.line_pattern is not None)


@lru_cache(64)
def _table(declared: Format, header: str, delimiter: str) -> TableReader:
    names = split_line(header, delimiter)
    while names and not names[-1]:
        names.pop()
    return TableReader(declared, names, delimiter)


@lru_cache(64)
def _source_keys(declared: Format) -> list[str]:
    return [_key(field) for field in declared.roles["src"]]


@lru_cache(4096)
def _key(name: str) -> str:
    """A column's name without the case, spacing and punctuation that people and tools change."""
    return re.sub(r"[\W_]+", "", name.casefold())
