"""Flat protobuf messages to columns."""

from collections.abc import Sequence

import numpy as np

from ctd_worker.flows.formats.declaration import TIME_ROLES, Format
from ctd_worker.flows.readers.cells import ABSENT, Column, Mask
from ctd_worker.flows.readers.reader import Reading
from ctd_worker.flows.readers.wire import DELIMITED, VARINT, Positions, Wire
from ctd_worker.flows.rejects import Refusal
from ctd_worker.flows.values import Values


class ProtobufReader:
    """Reads the messages, with or without a length prefix, whose fields fit a format's numbers."""

    def __init__(self, declared: Format) -> None:
        self.format = declared
        self._delimited = {*declared.address_fields, *declared.roles["exporter"]}
        self._tags = {
            field: int(field) << 3 | (DELIMITED if field in self._delimited else VARINT)
            for field in declared.fields
        }
        self._of_any_type = {tag & ~7 | wire_type for tag in self._tags.values() for wire_type in range(8)}
        self._refusal = Refusal("malformed", f"not a {declared.name} message")

    def read(self, values: Sequence[bytes]) -> Reading:
        wire = Wire(Values.of(values))
        body, end = wire.after_delimited(wire.starts)
        prefixed = end == wire.ends
        found, fits = self._locate(wire, np.where(prefixed, body, wire.starts), wire.ends)
        if len(again := (prefixed & ~fits).nonzero()[0]):
            unprefixed, fits[again] = self._locate(wire, wire.starts[again], wire.ends[again])
            for tag in found.keys() | unprefixed.keys():
                found.setdefault(tag, np.zeros(len(fits), np.int64))[again] = unprefixed.get(tag, 0)
        count = np.count_nonzero(fits)

        def column(field: str) -> Column | None:
            if (at := found.get(self._tags[field])) is None:
                return wire.addresses(np.zeros(count, np.int64)) if field in self._delimited else None
            if count < len(at):
                at = at.compress(fits)
            if field in self._delimited:
                return wire.addresses(at)
            numbers, absent = wire.varints(at).astype(np.float64), (at == 0).nonzero()[0]
            numbers[absent] = ABSENT
            return numbers if len(absent) < count else None

        return Reading(column, dict.fromkeys(np.flatnonzero(~fits).tolist(), self._refusal))

    def names(self, value: bytes) -> dict[str, str | None]:
        """Its fields have only numbers."""
        return {}

    def _locate(self, wire: Wire, starts: Positions, ends: Positions) -> tuple[dict[int, Positions], Mask]:
        """By tag, where each message has that value (0 if absent); and which messages fit the format."""
        found, sound = wire.locate(starts, ends, self._of_any_type)
        for mistyped in found.keys() - self._tags.values():
            sound &= found.pop(mistyped) == 0
        return found, sound & self._is_record(wire, found, len(starts))

    def _is_record(self, wire: Wire, found: dict[int, Positions], count: int) -> Mask:
        """Many byte strings parse as protobuf. A record has an address or, like ARP, a time and a count."""

        def positions(*roles: str) -> Positions:
            tags = (self._tags[field] for role in roles for field in self.format.roles[role])
            given = [found[tag] for tag in tags if tag in found]
            return np.array(given, np.int64).reshape(len(given), count)

        size = wire.octets(positions("src", "dst"))
        addressed: Mask = np.logical_or.reduce((size == 4) | (size == 16))
        if addressed.all():
            return addressed
        counted = positions(*TIME_ROLES).any(axis=0) & positions("packets", "bytes").any(axis=0)
        return np.asarray(addressed | (counted & (size == 0).all(axis=0)))
