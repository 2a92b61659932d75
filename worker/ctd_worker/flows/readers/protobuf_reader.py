"""Flat protobuf messages to columns."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ctd_worker.flows.formats.declaration import TIME_ROLES, Format
from ctd_worker.flows.readers.cells import ABSENT, Column, Floats, Mask
from ctd_worker.flows.readers.reader import Reading
from ctd_worker.flows.readers.walks import DELIMITED, VARINT, FieldFinder, Found
from ctd_worker.flows.readers.wire import Wire
from ctd_worker.flows.rejects import Refusal
from ctd_worker.flows.values import Positions, Values


class ProtobufReader:
    """Reads the messages, with or without a length prefix, whose fields fit a format's numbers."""

    def __init__(self, declared: Format) -> None:
        self.format = declared
        self._delimited = {*declared.address_fields, *declared.roles["exporter"]}
        self._tags = {
            field: int(field) << 3 | (DELIMITED if field in self._delimited else VARINT)
            for field in declared.fields
        }
        self._finder = FieldFinder({tag & ~7 | kind for tag in self._tags.values() for kind in range(8)})
        self._refusal = Refusal("malformed", f"not a {declared.name} message")

    def read(self, values: Sequence[bytes]) -> Reading:
        packed = Values.of(values)
        wire, starts, ends = Wire(packed), packed.starts, packed.ends
        body, end = wire.delimited(starts)
        prefixed = end == ends
        found, fits = self._fields(wire, np.where(prefixed, body, starts), ends)
        if len(again := (prefixed & ~fits).nonzero()[0]):
            unprefixed, fits[again] = self._fields(wire, starts[again], ends[again])
            for tag in found.keys() | unprefixed.keys():
                found.setdefault(tag, np.full(len(fits), ABSENT))[again] = unprefixed.get(tag, ABSENT)
        count = np.count_nonzero(fits)

        def column(field: str) -> Column | None:
            if (values := found.get(self._tags[field])) is None:
                return wire.addresses(np.full(count, ABSENT)) if field in self._delimited else None
            if count < len(values):
                values = values.compress(fits)
            if field in self._delimited:
                return wire.addresses(values)
            return None if (not count or math.isnan(values[0])) and np.isnan(values).all() else values

        return Reading(column, dict.fromkeys(np.flatnonzero(~fits).tolist(), self._refusal))

    def layers(self, values: Sequence[bytes]) -> list[Any]:
        """The numbers of a packed list, as text. Each must fit in a byte."""
        packed, tag = Values.of(values), int(self.format.roles["layers"][0]) << 3 | DELIMITED
        wire, starts, ends = Wire(packed), packed.starts, packed.ends
        body, end = wire.delimited(starts)
        finder = FieldFinder({tag})
        found, sound = finder.find(wire, np.where(end == ends, body, starts), ends)
        places = found.get(tag, np.full(len(packed), ABSENT))
        if len(again := (~sound).nonzero()[0]):
            places[again] = finder.find(wire, starts[again], ends[again])[0].get(tag, ABSENT)
        spelled = cache(lambda numbers: tuple(map(str, numbers)))
        return list(map(spelled, wire.contents(places)))

    def names(self, value: bytes) -> dict[str, str | None]:
        """Its fields have only numbers."""
        return {}

    def _fields(self, wire: Wire, starts: Positions, ends: Positions) -> tuple[Found, Mask]:
        """The format's fields, and which messages fit it."""
        found, sound = self._finder.find(wire, starts, ends)
        for mistyped in found.keys() - self._tags.values():
            sound &= np.isnan(found.pop(mistyped))
        return found, sound & self._is_record(wire, found, len(starts))

    def _is_record(self, wire: Wire, found: Found, count: int) -> Mask:
        """Many byte strings parse as protobuf. A record has an address or, like ARP, a time and a count."""

        def columns(*roles: str) -> list[Floats]:
            tags = (self._tags[field] for role in roles for field in self.format.roles[role])
            return [found[tag] for tag in tags if tag in found]

        def has(*roles: str) -> Mask:
            return np.asarray(~np.isnan([np.full(count, ABSENT), *columns(*roles)]).all(axis=0))

        addressed, blank = np.zeros(count, bool), np.ones(count, bool)
        for size in map(wire.sizes, columns("src", "dst")):
            addressed |= (size == 4) | (size == 16)
            if addressed.all():
                return addressed
            blank &= size == 0
        return addressed | (blank & has(*TIME_ROLES) & has("packets", "bytes"))
