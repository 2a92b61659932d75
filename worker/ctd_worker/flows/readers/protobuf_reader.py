"""Flat protobuf messages to columns. All messages of a batch are walked together, a field at a time."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows import limits
from ctd_worker.flows.addresses import IPV4_MAPPED, clear_unspecified
from ctd_worker.flows.formats.declaration import TIME_ROLES, Format
from ctd_worker.flows.readers.cells import ABSENT, AddressColumn, Column, Mask
from ctd_worker.flows.readers.reader import Reading
from ctd_worker.flows.rejects import Refusal
from ctd_worker.flows.values import Values

Positions = NDArray[np.int64]

_VARINT, _FIXED64, _DELIMITED, _FIXED32 = 0, 1, 2, 5
_FIXED_WIDTHS = np.array([{_FIXED64: 8, _FIXED32: 4}.get(wire, 0) for wire in range(8)], np.uint8)
_PAYLOAD_BITS = np.array([0x7F7F7F7F7F7F7F7F & (1 << 8 * width) - 1 for width in range(18)], np.uint64)
_SHORT_PAYLOAD_BITS = _PAYLOAD_BITS.astype(np.uint32)
_PADDING = bytes(64)


class ProtobufReader:
    """Reads the messages, with or without a length prefix, whose fields fit a format's numbers."""

    def __init__(self, declared: Format) -> None:
        self.format = declared
        self._slots = {field: slot for slot, field in enumerate(declared.fields)}
        self._unknown, self._invalid = len(self._slots), len(self._slots) + 1
        self._delimited = {*declared.address_fields, *declared.roles["exporter"]}
        self._refusal = Refusal("malformed", f"not a {declared.name} message")

    def read(self, values: Sequence[bytes]) -> Reading:
        wire = _Wire(Values.of(values))
        body = wire.starts + wire.widths[wire.starts]
        prefixed = wire.lengths(wire.starts) == wire.ends - body
        found, fits = self._walk(wire, np.where(prefixed, body, wire.starts), wire.ends)
        if (again := prefixed & ~fits).any():
            found[:, again], fits[again] = self._walk(wire, wire.starts[again], wire.ends[again])

        if not fits.all():
            found = found[:, fits]

        def column(field: str) -> Column | None:
            at = found[self._slots[field]]
            if field in self._delimited:
                return wire.addresses(at)
            given = np.count_nonzero(at)
            if given == len(at):
                return wire.varints(at).astype(np.float64)
            return np.where(at > 0, wire.varints(at), ABSENT) if given else None

        return Reading(column, dict.fromkeys(np.flatnonzero(~fits).tolist(), self._refusal))

    def names(self, value: bytes) -> dict[str, str | None]:
        """Its fields have only numbers."""
        return {}

    @cached_property
    def _slot_by_tag(self) -> NDArray[np.uint16]:
        """Indexed by a field's first two bytes, which hold the whole tag of every number up to 2047."""
        by_number_and_type = np.full((1 << 12, 8), self._invalid, np.uint16)
        by_number_and_type[1:, [_VARINT, _FIXED64, _DELIMITED, _FIXED32]] = self._unknown
        for field, slot in self._slots.items():
            by_number_and_type[int(field)] = self._invalid
            by_number_and_type[int(field), _DELIMITED if field in self._delimited else _VARINT] = slot
        second, first = np.ogrid[:256, :256]
        return by_number_and_type.take(np.where(first < 128, first, first & 127 | second << 7).ravel())

    def _walk(self, wire: "_Wire", starts: Positions, ends: Positions) -> tuple[Positions, Mask]:
        """Where each wanted field's value lies (0 if absent), by slot and message; and which messages fit."""
        count = len(starts)
        found = np.zeros((self._invalid + 1, count), np.int64)
        complete = np.zeros(count, bool)
        rows = np.flatnonzero(starts < ends)
        cursor, stop = starts[rows], ends[rows]
        places, following = found.ravel(), wire.octets[1:]
        for _ in range(limits.MAX_PROTOBUF_FIELDS):
            if not len(rows):
                break
            tag = wire.octets.take(cursor)
            slot = self._slot_by_tag.take(tag + following.take(cursor) * np.uint16(256))
            value = cursor + wire.widths.take(cursor)
            places[slot.astype(np.int64) * count + rows] = value
            cursor = value + wire.widths.take(value)
            if len(other := (tag & 7).astype(bool).nonzero()[0]):
                at = value.take(other)
                fixed = _FIXED_WIDTHS.take(tag.take(other) & 7)
                after = cursor.take(other) + wire.lengths(at)
                cursor[other] = np.where(fixed, at + fixed, after) if fixed.any() else after
            going = (cursor < stop) & (slot != self._invalid)
            if np.count_nonzero(going) < len(rows):
                complete[rows[cursor == stop]] = True
                kept = going.nonzero()[0]
                rows, cursor, stop = rows.take(kept), cursor.take(kept), stop.take(kept)
        return found, complete & (found[self._invalid] == 0) & self._is_record(wire, found)

    def _is_record(self, wire: "_Wire", found: Positions) -> Mask:
        """Many byte strings parse as protobuf. A record has an address or, like ARP, a time and a count."""

        def positions(*roles: str) -> Positions:
            return found[[self._slots[field] for role in roles for field in self.format.roles[role]]]

        addresses = positions("src", "dst")
        size = wire.octets[addresses]
        addressed = ((addresses > 0) & ((size == 4) | (size == 16))).any(axis=0)
        counted = positions(*TIME_ROLES).any(axis=0) & positions("packets", "bytes").any(axis=0)
        return np.asarray(addressed | (counted & ((addresses == 0) | (size == 0)).all(axis=0)))


class _Wire:
    """A batch of messages in one buffer, readable at any array of byte positions."""

    def __init__(self, values: Values) -> None:
        # A byte in front keeps position 0 free to mean "absent", and reads as a length of 0.
        self._buffer = b"".join([b"\0", values.span, _PADDING])
        self.starts = values.starts - values.starts[:1] + 1
        self.ends = self.starts + values.sizes
        self.octets = np.frombuffer(self._buffer, np.uint8)
        run = (self.octets >= 128).view(np.uint8)
        for reach in (1, 2, 4, 8):
            run[:-reach] += (run[:-reach] == reach).view(np.uint8) * run[reach:]
        self.widths = run + 1
        """The width of the varint that would begin at each byte."""

    def varints(self, at: Positions) -> NDArray[np.uint64]:
        widths = self.widths.take(at)
        widest = widths.max(initial=0)
        if widest <= 4:
            short = self._unaligned("<u4")[at] & _SHORT_PAYLOAD_BITS.take(widths)
            if widest > 1:
                short = short & 0x007F007F | (short & 0x7F007F00) >> 1
                short = short & 0x00003FFF | (short & 0x3FFF0000) >> 2
            return short.astype(np.uint64)
        bits = self._unaligned("<u8")[at] & _PAYLOAD_BITS.take(widths)
        bits = bits & 0x007F007F007F007F | (bits & 0x7F007F007F007F00) >> 1
        bits = bits & 0x00003FFF00003FFF | (bits & 0x3FFF00003FFF0000) >> 2
        bits = bits & 0x000000000FFFFFFF | (bits & 0x0FFFFFFF00000000) >> 4
        if widest > 8:
            bits |= (self.octets[8:].take(at) * (widths > 8)).astype(np.uint64) << 56
        return np.asarray(bits, np.uint64)

    def lengths(self, at: Positions) -> Positions:
        """Varints that give a size, capped so that adding them to a position cannot overflow."""
        sizes = self.octets.take(at).astype(np.int64)
        if len(long := np.flatnonzero(sizes > 127)):
            sizes[long] = np.minimum(self.varints(at[long]), 1 << 40)
        return sizes

    def addresses(self, at: Positions) -> AddressColumn:
        size = self.octets.take(at)
        addresses = np.zeros((len(at), 2), np.uint64)
        addresses[:, 1] = np.where(size == 4, self._unaligned(">u4")[at + 1] | np.uint64(IPV4_MAPPED), 0)
        ipv6 = np.flatnonzero(size == 16)
        addresses[ipv6] = self._unaligned(">u8")[at[ipv6, None] + (1, 9)]
        return AddressColumn(
            clear_unspecified(addresses), size == 0, (size != 0) & (size != 4) & (size != 16)
        )

    def _unaligned(self, dtype: str) -> NDArray[np.unsignedinteger]:
        return np.ndarray(len(self._buffer) - 7, dtype, self._buffer, strides=(1,))
