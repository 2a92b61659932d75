"""JSON objects to columns, through msgspec types generated from a format's declaration."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import astuple

from ctd_worker.flows.formats.declaration import MAX_PATH_PARTS, Format, Mark, is_plain_key
from ctd_worker.flows.readers.cells import ABSENT, OBJECT, Column, Floats, as_floats
from ctd_worker.flows.readers.reader import Reading
from ctd_worker.flows.rejects import Refusal, printable

JSON_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)

KeyPath = tuple[str, ...]
"""Keys from the outermost object inwards. The field `a.b` may be the path (a.b,) or (a, b)."""
Layout = Mapping[KeyPath, type]
"""Every key of some records, with the type of its values: float, str, or object for any other."""
_Cells = Floats | Sequence[Any]

_RUN = 512
"""Objects decoded at a time: few enough to be turned into columns while still in the processor's cache."""
_MAX_LAYOUT_KEYS = 512
_MEMBERS = msgspec.json.Decoder(dict[str, msgspec.Raw])
_TYPE_BY_FIRST_BYTE: dict[int, type] = {ord('"'): str, **dict.fromkeys(b"-0123456789", float)}


class _Ignored(msgspec.Struct, frozen=True, gc=False):
    """An object where a plain value was expected."""


_PLAIN = float | str | None
_ANY_BUT_OBJECT = _PLAIN | bool | list[msgspec.Raw]
_ANY = _ANY_BUT_OBJECT | _Ignored
_VALUE_OR_CHILD = object()
"""Marks a field that is read when it is a value, and looked into when it is an object."""
_NOTHING = Annotated[int, msgspec.Meta(ge=1, le=0)]


class _Route(NamedTuple):
    format: Format
    mark: Mark


class JsonRecogniser:
    """Finds the reader for an object: that of the first format one of whose marks is among its keys."""

    def __init__(self, formats: Sequence[Format]) -> None:
        self._routes = [_Route(each, mark) for each in formats if not each.protobuf for mark in each.marks]
        self._marked = {name for route in self._routes for name in route.mark}
        self._heads = _heads(self._marked)
        self._first_route = lru_cache(1024)(self._find_route)
        self._tailored = lru_cache(64)(self._tailor)
        self._general = cache(JsonReader.for_format)

    def reader_for(self, value: bytes) -> "JsonReader | None":
        route = self._route_of(value)
        return self._general(route.format) if route else None

    def reader_for_most(self, samples: Sequence[bytes]) -> "JsonReader | None":
        """A quick reader for records with the keys of most samples. It may be given any value.

        It takes only objects that have the mark, and no key of the format's or of an earlier mark's that the
        samples lack. For those, `reader_for` would have chosen the same format.
        """
        routes = list(map(self._route_of, samples))
        route = Counter(routes).most_common(1)[0][0]
        if route is None:
            return None
        heads = self._heads | _field_heads(route.format)
        layout: dict[KeyPath, type] = {}
        for sample in (sample for sample, its in zip(samples, routes, strict=True) if its == route):
            for path, raw in _members(sample, heads):
                kind = _TYPE_BY_FIRST_BYTE.get(memoryview(raw)[0], object)
                layout[path] = kind if layout.get(path, kind) is kind else object
        return self._tailored(route, tuple(layout.items())) if len(layout) <= _MAX_LAYOUT_KEYS else None

    def _tailor(self, route: _Route, keys: tuple[tuple[KeyPath, type], ...]) -> "JsonReader | None":
        layout = dict(keys)
        if self._route(map(".".join, layout)) != route or not all(is_plain_key(path[-1]) for path in layout):
            return None
        present = set(map(".".join, layout))
        earlier = self._routes[: self._routes.index(route)]
        # One absent name is enough to rule a mark out.
        marks = {*route.mark, *(next(name for name in each.mark if name not in present) for each in earlier)}
        heads = _heads(marks) | _field_heads(route.format)
        plan = _Plan(route.format, layout, heads, route.mark, heads.union(marks, route.format.fields))
        return JsonReader(route.format, _Level(plan), unrouted=True)

    def _route_of(self, value: bytes) -> _Route | None:
        try:
            keys = _MEMBERS.decode(value)
        except JSON_ERRORS:
            return None
        if self._heads.isdisjoint(keys):
            return self._route(keys)
        return self._route(_nested_names(keys, self._heads))

    def _route(self, names: Iterable[str]) -> _Route | None:
        return self._first_route(frozenset(self._marked.intersection(names)))

    def _find_route(self, names: frozenset[str]) -> _Route | None:
        return next((route for route in self._routes if names.issuperset(route.mark)), None)


class JsonReader:
    def __init__(self, declared: Format, root: "_Level", *, unrouted: bool = False) -> None:
        """`unrouted` values have not been through `reader_for`, which refuses keys that are not UTF-8."""
        self.format = declared
        self._root = root
        self._unrouted = unrouted
        self._decode = msgspec.json.Decoder(root.struct).decode

    @classmethod
    def for_format(cls, declared: Format) -> "JsonReader":
        """The reader for any object that is known to be of this format."""
        return cls(declared, _Level(_Plan(declared, _any_layout(declared.fields), _field_heads(declared))))

    def read(self, values: Sequence[bytes]) -> Reading:
        unread: dict[int, Refusal | None] = {}
        runs: list[tuple[int, dict[KeyPath, _Cells]]] = []
        for start in range(0, len(values), _RUN):
            if rows := self._rows(values[start : start + _RUN], start, unread):
                runs.append((len(rows), dict(self._root.columns(rows))))
        paths: dict[str, list[KeyPath]] = {}
        for path in sorted({path for _, run in runs for path in run}, key=lambda path: (len(path), path)):
            paths.setdefault(".".join(path), []).append(path)

        def column(field: str) -> Column | None:
            spelled = [_join([(size, run.get(path)) for size, run in runs]) for path in paths.get(field, ())]
            if len(spelled) < 2:
                return spelled[0] if spelled else None
            rows = zip(*map(_as_cells, spelled), strict=True)
            return [next((cell for cell in cells if cell is not None), None) for cells in rows]

        return Reading(column, unread)

    def layers(self, values: Sequence[bytes]) -> list[Any]:
        reading = _layers_reader(self.format).read(values)
        column = reading.columns(self.format.roles["layers"][0])
        cells = iter(column if isinstance(column, list) else ())
        return [None if row in reading.unread else next(cells, None) for row in range(len(values))]

    def names(self, value: bytes) -> dict[str, str | None]:
        fields = (*self.format.fields, *self.format.roles["layers"])
        return {name: name if name in fields else None for name in field_names(value)}

    def _rows(self, values: Sequence[bytes], start: int, unread: dict[int, Refusal | None]) -> list[Any]:
        rows: list[Any] = []
        failures = 0
        doubtful = self._unrouted and not b"".join(values).isascii()
        decoded = map(self._decode_as_text if doubtful else self._decode, values)
        while len(rows) + failures < len(values):
            # The loop over values runs in C. After an error it resumes, with the rows so far kept.
            try:
                rows.extend(decoded)
            except JSON_ERRORS as error:
                unread[start + len(rows) + failures] = self._refusal(error)
                failures += 1
        return rows

    def _decode_as_text(self, value: bytes) -> Any:
        return self._decode(value.decode())

    def _refusal(self, error: Exception) -> Refusal:
        if not isinstance(error, msgspec.ValidationError):
            return broken_json(error)
        return Refusal(
            "bad_field", f"{self.format.name} record has an unusable value: {printable(str(error))}"
        )


@lru_cache(16)
def _layers_reader(declared: Format) -> JsonReader:
    fields = declared.roles["layers"]
    # Naming the field in `require` makes it one of those that are read.
    plan = _Plan(replace(declared, require=fields), _any_layout(fields), _heads(fields))
    return JsonReader(declared, _Level(plan))


def _any_layout(fields: Iterable[str]) -> Layout:
    """The fields in every spelling, with values of any type."""
    paths = [path for field in fields for path in _spellings(field)]
    return {path[:length]: object for path in paths for length in range(1, len(path) + 1)}


class _Plan(NamedTuple):
    format: Format
    layout: Layout
    heads: frozenset[str]
    """The names of the objects to look into."""
    mark: Mark = ()
    """Names that a record must have."""
    telling: frozenset[str] = frozenset()
    """Names that a record must not have, unless they are in the layout."""


class _Level:
    """The struct type for one level of nesting, and the way from its instances to columns."""

    def __init__(self, plan: _Plan, at: KeyPath = ()) -> None:
        self._leaves: list[tuple[int, KeyPath, Any]] = []
        self._children: list[tuple[int, _Level]] = []
        seen = {path[-1]: kind for path, kind in plan.layout.items() if path[:-1] == at}
        prefix = "".join(f"{key}." for key in at)
        telling = {name.removeprefix(prefix) for name in plan.telling if name.startswith(prefix)}
        unread = [key for key in seen if key not in telling] if plan.telling else []
        barred = sorted(telling.difference(seen))
        # Barring all unknown keys needs a member for each unread one. Either way bars the telling keys, and
        # the struct with fewer members is the quicker.
        closed = len(unread) < len(barred)
        keys = list(seen) if closed else [key for key in seen if key not in unread] + barred
        marked = [path for path in plan.layout if ".".join(path) in plan.mark]
        members: list[Any] = []
        for index, key in enumerate(keys):
            path, name = (*at, key), prefix + key
            kind: Any = msgspec.Raw if seen.get(key) is object else int | _PLAIN
            if key not in seen:
                kind = _NOTHING
            elif name in plan.format.fields and name in _field_heads(plan.format):
                # Logstash's `host` is an address in some records, and an object that holds one in others.
                child = _Level(plan, path)
                self._children.append((index, child))
                self._leaves.append((index, path, _VALUE_OR_CHILD))
                kind = child.struct | _ANY_BUT_OBJECT
            elif name in plan.format.fields:
                kind = _leaf_type(plan.format, name, seen[key], may_be_object=name not in plan.heads)
                self._leaves.append((index, path, kind))
            elif name in plan.heads:
                child = _Level(plan, path)
                self._children.append((index, child))
                holds_mark = any(each[:-1][: len(path)] == path for each in marked)
                kind = child.struct if holds_mark else child.struct | _ANY_BUT_OBJECT
            required = any(each[: len(path)] == path for each in marked)
            members.append((f"key{index}", kind, *([] if required else [ABSENT if kind is float else None])))
        self.struct: Any = msgspec.defstruct(
            "Record",
            members,
            rename={f"key{index}": key for index, key in enumerate(keys)},
            forbid_unknown_fields=closed,
            kw_only=True,
            gc=False,
        )

    def columns(self, rows: Sequence[Any]) -> Iterator[tuple[KeyPath, _Cells]]:
        """The declared fields that any row has."""
        if not self._leaves and not self._children:
            return
        members = list(zip(*map(astuple, rows), strict=True))
        for index, path, kind in self._leaves:
            cells = members[index]
            if kind is float:
                yield path, as_floats(cells)
            elif kind is _VALUE_OR_CHILD:
                yield path, _plain([None if isinstance(cell, msgspec.Struct) else cell for cell in cells])
            elif cells[0] is not None or cells.count(None) < len(cells):
                yield path, _plain(cells) if kind in (_ANY, _ANY_BUT_OBJECT) else cells
        for index, child in self._children:
            objects = members[index]
            kinds = set(map(type, objects))
            if kinds == {child.struct}:
                yield from child.columns(objects)
            elif child.struct in kinds:
                empty = child.struct()
                yield from child.columns([each if type(each) is child.struct else empty for each in objects])


def _leaf_type(declared: Format, field: str, seen: type, *, may_be_object: bool) -> Any:
    if field in declared.address_fields or seen is str:
        return str | None
    if seen is float:
        return float
    if field in declared.roles["packets"][:1] + declared.roles["bytes"][:1]:
        return _PLAIN
    return _ANY if may_be_object else _ANY_BUT_OBJECT


def _plain(cells: Sequence[Any]) -> Sequence[Any]:
    """Booleans and objects as text, and arrays as tuples of text."""
    kinds = set(map(type, cells))
    if kinds.isdisjoint((bool, list, _Ignored)):
        return cells
    if kinds <= {bool, type(None)}:
        return list(map({True: "true", False: "false"}.get, cells))

    arrays: dict[bytes, tuple[str, ...]] = {}

    def plain(cell: Any) -> Any:
        if isinstance(cell, list):
            if (text := b",".join(cell)) not in arrays:
                arrays[text] = tuple(bytes(item).decode(errors="replace").strip('"') for item in cell)
            return arrays[text]
        if isinstance(cell, bool):
            return str(cell).lower()
        return OBJECT if isinstance(cell, _Ignored) else cell

    return list(map(plain, cells))


def _join(runs: list[tuple[int, _Cells | None]]) -> Floats | list[Any]:
    if any(isinstance(run, np.ndarray) for _, run in runs):
        return np.concatenate([np.full(size, ABSENT) if run is None else run for size, run in runs])
    cells: list[Any] = []
    for size, run in runs:
        cells.extend([None] * size if run is None else run)
    return cells


def _as_cells(column: Floats | list[Any]) -> list[Any]:
    if isinstance(column, list):
        return column
    return [None if gap else cell for cell, gap in zip(column.tolist(), np.isnan(column), strict=True)]


def field_names(value: bytes) -> list[str]:
    """The dotted name of everything in a JSON object that is no object itself."""

    def names(members: dict[str, msgspec.Raw], prefix: str, depth: int) -> Iterator[str]:
        for key, raw in members.items():
            if depth < MAX_PATH_PARTS and memoryview(raw)[0] == ord("{") and (inner := _object(raw)):
                yield from names(inner, f"{prefix}{key}.", depth + 1)
            else:
                yield prefix + key

    return list(names(_object(value), "", 1))


def broken_json(error: Exception) -> Refusal:
    """The refusal for one of JSON_ERRORS."""
    message = printable(str(error)).removeprefix("JSON is malformed: ")
    return Refusal("malformed", f"broken JSON: {'invalid UTF-8' if 'utf-8' in message.lower() else message}")


def _object(text: bytes | msgspec.Raw) -> dict[str, msgspec.Raw]:
    """Empty for anything but an object."""
    try:
        return _MEMBERS.decode(text)
    except JSON_ERRORS:
        return {}


def _members(
    text: bytes | msgspec.Raw, heads: frozenset[str], at: KeyPath = ()
) -> Iterator[tuple[KeyPath, msgspec.Raw]]:
    for key, raw in _object(text).items():
        path = (*at, key)
        yield path, raw
        if ".".join(path) in heads:
            yield from _members(raw, heads, path)


def _nested_names(members: dict[str, msgspec.Raw], heads: frozenset[str]) -> list[str]:
    """The names that `_members` would give, found more quickly."""
    names = list(members)
    for head in heads.intersection(members):
        names += _nested_names({f"{head}.{key}": raw for key, raw in _object(members[head]).items()}, heads)
    return names


def _heads(names: Iterable[str]) -> frozenset[str]:
    """The objects in which dotted names may lie."""
    return frozenset(name[:at] for name in names for at, character in enumerate(name) if character == ".")


@lru_cache(64)
def _field_heads(declared: Format) -> frozenset[str]:
    return _heads(declared.fields)


def _spellings(field: str) -> Iterator[KeyPath]:
    yield (field,)
    for head in sorted(_heads([field])):
        yield from ((head, *rest) for rest in _spellings(field[len(head) + 1 :]))
