"""JSON objects to columns, through msgspec types generated from a format's declaration."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Annotated, Any

import msgspec
import numpy as np

from ctd_worker.flows.formats.declaration import Format
from ctd_worker.flows.readers.cells import ABSENT, Column, Floats, as_floats
from ctd_worker.flows.readers.reader import Reading, Refusal
from ctd_worker.flows.rejects import printable

JSON_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)

_RUN = 1024
"""Objects decoded at a time: few enough to be turned into columns while still in the processor's cache."""
_SCALAR = float | str | None
_NOTHING = Annotated[int, msgspec.Meta(ge=1, le=0)]


class _Ignored(msgspec.Struct, frozen=True, gc=False):
    """An object where an exporter's name was expected: shippers put their own `host` there."""


class JsonReader:
    """Reads the objects that have the key `mark` and none of the keys `outranking`.

    So no object suits two readers, and the order in which readers are tried changes nothing.
    """

    def __init__(self, declared: Format, mark: str, outranking: Sequence[str]) -> None:
        self.format = declared
        self._leaves = {field: _leaf(declared, field) for field in declared.fields}
        self._root = _Shape(self._leaves, mark, outranking)
        self._decode = msgspec.json.Decoder(self._root.struct).decode

    def read(self, values: Sequence[bytes]) -> Reading:
        unread: dict[int, Refusal | None] = {}
        sizes: list[int] = []
        parts: dict[str, list[Floats | list[Any] | None]] = {field: [] for field in self._leaves}
        for start in range(0, len(values), _RUN):
            if rows := self._rows(values[start : start + _RUN], start, unread):
                sizes.append(len(rows))
                for field, runs in parts.items():
                    cells = self._root.cells(rows, field)
                    floats = as_floats(cells) if cells else None
                    runs.append(cells if floats is None else floats)
        return Reading(lambda field: _join(parts[field], sizes, self._leaves[field][1]), unread)

    def _rows(self, values: Sequence[bytes], start: int, unread: dict[int, Refusal | None]) -> list[Any]:
        rows: list[Any] = []
        failures = 0
        decoded = map(self._decode, values)
        while len(rows) + failures < len(values):
            # The loop over values runs in C. After an error it resumes, with the rows so far kept.
            try:
                rows.extend(decoded)
            except JSON_ERRORS as error:
                unread[start + len(rows) + failures] = self._refusal(error)
                failures += 1
        return rows

    def _refusal(self, error: Exception) -> Refusal:
        if not isinstance(error, msgspec.ValidationError):
            return broken_json(error)
        return Refusal(
            "bad_field", f"{self.format.name} record has an unusable value: {printable(str(error))}"
        )


class JsonRecogniser:
    """Finds the reader for an object: that of the first mark, of the first format, among its keys."""

    def __init__(self, formats: Sequence[Format]) -> None:
        owners: dict[str, Format] = {}
        for declared in formats:
            for mark in () if declared.protobuf else declared.marks:
                owners.setdefault(mark, declared)
        self.marks = list(owners)
        keys = {f"key{index}": mark for index, mark in enumerate(self.marks)}
        fields: list[Any] = [(name, msgspec.Raw, None) for name in keys]
        self._decode = msgspec.json.Decoder(msgspec.defstruct("Marks", fields, rename=keys, gc=False)).decode
        self._reader = cache(lambda at: JsonReader(owners[self.marks[at]], self.marks[at], self.marks[:at]))

    def reader_for(self, value: bytes) -> JsonReader | None:
        try:
            found = msgspec.structs.astuple(self._decode(value))
        except JSON_ERRORS:
            return None
        return next((self._reader(at) for at, key in enumerate(found) if key is not None), None)


class _Shape:
    """The struct type for one level of nesting. The field `a.b` may be a key, or the key `b` inside `a`."""

    def __init__(
        self, leaves: Mapping[str, tuple[Any, Any]], mark: str | None = None, outranking: Sequence[str] = ()
    ) -> None:
        inner: dict[str, dict[str, tuple[Any, Any]]] = {}
        for field, leaf in leaves.items():
            for key, rest in _splits(field):
                inner.setdefault(key, {})[rest] = leaf
        self._children: dict[str, _Shape] = {key: _Shape(nested) for key, nested in inner.items()}
        keys: dict[str, tuple[Any, ...]] = {
            **leaves,
            **{key: (child.struct | _SCALAR | list[Any], None) for key, child in self._children.items()},
            **dict.fromkeys(outranking, (_NOTHING, None)),
        }
        if mark is not None:
            keys[mark] = keys.get(mark, (msgspec.Raw,))[:1]
        self._absent = {field: leaf[1] for field, leaf in leaves.items()}
        self._names = {key: f"key{index}" for index, key in enumerate(keys)}
        fields: list[Any] = [(self._names[key], *spec) for key, spec in keys.items()]
        self.struct: Any = msgspec.defstruct(
            "Record",
            fields,
            rename={name: key for key, name in self._names.items()},
            kw_only=True,
            gc=False,
        )

    def cells(self, rows: list[Any], field: str) -> list[Any] | None:
        """The field in each row, or None if no row has it."""
        absent = self._absent[field]
        cells = self._under(rows, field, absent)
        for key, rest in _splits(field):
            child = self._children[key]
            if (objects := self._under(rows, key, None)) is None:
                continue
            empty = child.struct()
            nested = child.cells([item if type(item) is child.struct else empty for item in objects], rest)
            if cells is None or nested is None:
                cells = cells or nested
            else:
                cells = [inner if cell is absent else cell for cell, inner in zip(cells, nested, strict=True)]
        return cells

    def _under(self, rows: list[Any], key: str, absent: Any) -> list[Any] | None:
        cells = _getter(self._names[key])(rows)
        return None if cells[0] is absent and cells == [absent] * len(cells) else cells


def broken_json(error: Exception) -> Refusal:
    """The refusal for one of JSON_ERRORS."""
    message = printable(str(error)).removeprefix("JSON is malformed: ")
    return Refusal("malformed", f"broken JSON: {'invalid UTF-8' if 'utf-8' in message.lower() else message}")


def _join(runs: list[Floats | list[Any] | None], sizes: list[int], absent: Any) -> Column | None:
    if all(run is None for run in runs):
        return None
    if absent is ABSENT and not any(isinstance(run, list) for run in runs):
        return np.concatenate(
            [np.full(size, ABSENT) if run is None else run for run, size in zip(runs, sizes, strict=True)]
        )
    cells: list[Any] = []
    for run, size in zip(runs, sizes, strict=True):
        cells += run.tolist() if isinstance(run, np.ndarray) else run or [absent] * size
    return cells


def _leaf(declared: Format, field: str) -> tuple[Any, Any]:
    """A field's type and its default."""
    roles = {role for role, fields in declared.roles.items() if field in fields}
    if roles & {"src", "dst"}:
        return str | None, None
    if roles & {"tcp_flags", "reverse_tcp_flags"}:
        return _SCALAR | tuple[str, ...], ABSENT
    if roles == {"exporter"}:
        return _SCALAR | tuple[str, ...] | _Ignored, ABSENT
    return (_SCALAR if roles - {"scaled_by"} else _SCALAR | bool), ABSENT


def _splits(field: str) -> Iterator[tuple[str, str]]:
    return ((field[:at], field[at + 1 :]) for at, character in enumerate(field) if character == ".")


@cache
def _getter(name: str) -> Callable[[list[Any]], list[Any]]:
    """Twice as quick as attrgetter, since the interpreter specialises a literal attribute.

    `name` is one of the generated keyN, never text from a user.
    """
    getter: Callable[[list[Any]], list[Any]] = eval(f"lambda rows: [row.{name} for row in rows]")
    return getter
