"""Protobuf's wire format: finding the fields of many flat messages, and reading their values."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows import limits
from ctd_worker.flows.addresses import IPV4_MAPPED, clear_unspecified
from ctd_worker.flows.readers.cells import AddressColumn, Mask
from ctd_worker.flows.values import Values

Positions = NDArray[np.int64]

VARINT, DELIMITED = 0, 2
_FIXED_WIDTHS = {1: 8, 5: 4}
_LONGEST_VARINT = 10
_SHORT_VARINT = 3
"""Up to this many bytes are quicker to read one at a time than as a word."""
_TWO_BYTE_TAGS = 1 << 14
_SAMPLES = 6
_WORTH_A_PASS = 24
"""Fewer messages are quicker to walk one by one."""


class Wire:
    """A batch of messages in one buffer. A *tag* is a field's number << 3 | its wire type."""

    def __init__(self, values: Values) -> None:
        # A byte in front keeps position 0 free to mean "absent", and reads as a length of 0.
        self._buffer = b"".join([b"\0", values.span, bytes(16)])
        self._octets = np.frombuffer(self._buffer, np.uint8)
        self.starts = values.starts - values.starts[:1] + 1
        self.ends = self.starts + values.sizes

    def locate(self, starts: Positions, ends: Positions, tags: set[int]) -> tuple[dict[int, Positions], Mask]:
        """For those of the `tags` that occur, where each message has its value, or 0; and which are sound.

        A producer writes its fields in one order and leaves some out. So a few messages show an order in
        which most of the others can be walked together. That gives what walking them singly would.
        """
        count = len(starts)
        found: defaultdict[int, Positions] = defaultdict(lambda: np.zeros(count, np.int64))
        sound, rows = np.zeros(count, bool), np.arange(count)
        while len(rows) >= _WORTH_A_PASS:
            samples = rows[:: len(rows) // _SAMPLES + 1].tolist()
            order = _common_order(self._walk(starts.item(row), ends.item(row)) or [] for row in samples)
            positions, cursor = self._follow(order, starts.take(rows), tags)
            done = cursor == ends.take(rows)
            if len(rows) == count and done.all():
                return positions, done
            settled = rows.compress(done)
            for tag, at in positions.items():
                found[tag][settled] = at.compress(done)
            sound[settled] = True
            rows = rows.compress(~done)
            if len(settled) < _WORTH_A_PASS:
                break
        for row in rows.tolist():
            fields = self._walk(starts.item(row), ends.item(row))
            sound[row] = fields is not None
            for tag, position in fields or ():
                if tag in tags:
                    found[tag][row] = position
        return dict(found), sound

    def octets(self, at: Positions, offset: int = 0) -> NDArray[np.uint8]:
        """The byte so far after each position. A damaged length may lead past the end, where all is 0."""
        return self._octets[offset:].take(at, mode="clip")

    def widths(self, at: Positions, offset: int = 0, rows: Mask | bool = True) -> NDArray[np.uint8]:
        """The bytes in the varint that begins so far after each position. Right only for these `rows`."""
        widths, more = np.ones(len(at), np.uint8), rows
        for index in range(_SHORT_VARINT):
            more = (self.octets(at, offset + index) > 127) & more
            if not np.count_nonzero(more):
                return widths
            widths += more.view(np.uint8)
        _, mask, ninth = self._long_varints(at + offset)
        return np.asarray((np.bitwise_count(mask) >> 3) + (ninth >= 0) + (ninth > 127), np.uint8)

    def varints(self, at: Positions) -> NDArray[np.uint64]:
        """One of ten bytes, which is a negative number or absurd, reads as at least 2**63."""
        octets = self.octets(at)
        values = (octets & 127).astype(np.uint32)
        for index in range(1, _SHORT_VARINT):
            if not np.count_nonzero(more := octets > 127):
                break
            octets = self.octets(at, index) * more.view(np.uint8)
            values |= (octets & 127).astype(np.uint32) << 7 * index
        if octets.max(initial=0) < 128:
            return values.astype(np.uint64)
        bits, mask, ninth = self._long_varints(at)
        bits &= mask
        bits = bits & 0x007F007F007F007F | (bits & 0x7F007F007F007F00) >> 1
        bits = bits & 0x00003FFF00003FFF | (bits & 0x3FFF00003FFF0000) >> 2
        bits = bits & 0x000000000FFFFFFF | (bits & 0x0FFFFFFF00000000) >> 4
        return np.asarray(bits | np.maximum(ninth, 0).astype(np.uint64) << 56, np.uint64)

    def after_delimited(self, at: Positions) -> tuple[Positions, Positions]:
        """Where the bytes begin and end whose length is written at each position."""
        sizes = self.octets(at)
        begins = at + 1
        ends = begins + sizes
        if len(long := (sizes > 127).nonzero()[0]):
            begins[long] = at[long] + self.widths(at[long])
            # Capped, so that the sum cannot overflow.
            ends[long] = begins[long] + np.minimum(self.varints(at[long]), 1 << 40).astype(np.int64)
        return begins, ends

    def addresses(self, at: Positions) -> AddressColumn:
        size = self.octets(at)
        addresses = np.zeros((len(at), 2), np.uint64)
        addresses[:, 1] = (self._unaligned(">u4", 1)[at] | np.uint64(IPV4_MAPPED)) * (size == 4)
        ipv6 = np.flatnonzero(size == 16)
        addresses[ipv6] = self._unaligned(">u8", 1)[at[ipv6, None] + (0, 8)]
        return AddressColumn(
            clear_unspecified(addresses), size == 0, (size != 0) & (size != 4) & (size != 16)
        )

    def _long_varints(self, at: Positions) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.int16]]:
        """The first eight bytes as a word, a mask of those that belong, and the ninth (-1 if it does not)."""
        words = self._unaligned("<u8", 0)[np.minimum(at, len(self._buffer) - 9)]
        last_bytes = ~words & 0x8080808080808080
        ninth = (self.octets(at, 8) + np.int16(1)) * (last_bytes == 0) - 1
        return words, last_bytes ^ (last_bytes - 1), ninth

    def _unaligned(self, dtype: str, offset: int) -> NDArray[Any]:
        """The number that begins so far after each byte."""
        return np.ndarray(len(self._buffer) - 8, dtype, self._buffer, offset, strides=(1,))

    def _follow(
        self, order: list[int], cursor: Positions, tags: set[int]
    ) -> tuple[dict[int, Positions], Positions]:
        """Step over each field of the `order` in the messages that have it next. Returns where they stop."""
        found: dict[int, Positions] = {}
        for tag in order:
            if tag < 128:
                tag_width, has = 1, self.octets(cursor) == tag
            else:
                tag_width, has = (
                    2,
                    (self.octets(cursor) == tag & 127 | 128) & (self.octets(cursor, 1) == tag >> 7),
                )
            if tag in tags:
                # A field that comes again counts with its last value.
                at = cursor + tag_width if has.all() else (cursor + tag_width) * has
                found[tag] = np.maximum(found[tag], at) if tag in found else at
            if tag & 7 == VARINT:
                cursor += (self.widths(cursor, tag_width, has) + tag_width) * has.view(np.uint8)
            elif tag & 7 == DELIMITED:
                cursor += (self.after_delimited(cursor + tag_width)[1] - cursor) * has
            else:
                cursor += (tag_width + _FIXED_WIDTHS[tag & 7]) * has
        return found, cursor

    def _walk(self, cursor: int, end: int) -> list[tuple[int, int]] | None:
        """One message's tags, each with the position of its value. None if it is no message."""
        fields: list[tuple[int, int]] = []
        while cursor < end and len(fields) < limits.MAX_PROTOBUF_FIELDS:
            tag, cursor = self._varint(cursor)
            fields.append((tag, cursor))
            if tag < 8 or cursor >= end:
                return None
            if tag & 7 == VARINT:
                cursor = self._varint(cursor)[1]
            elif tag & 7 == DELIMITED:
                cursor = sum(self._varint(cursor))
            elif tag & 7 in _FIXED_WIDTHS:
                cursor += _FIXED_WIDTHS[tag & 7]
            else:
                return None
        return fields if cursor == end else None

    def _varint(self, at: int) -> tuple[int, int]:
        """Its value, and the position after it."""
        if (value := self._buffer[at]) < 128:
            return value, at + 1
        value = shift = 0
        for octet in self._buffer[at : at + _LONGEST_VARINT]:
            value |= (octet & 127) << shift
            shift += 7
            if octet < 128:
                break
        return value & (1 << 64) - 1, at + shift // 7


def _common_order(messages: Iterable[list[tuple[int, int]]]) -> list[int]:
    """Tags in an order of which each message's is a part, as far as the limit on fields allows."""
    order: list[int] = []
    for fields in messages:
        place = 0
        for tag, _ in fields:
            if tag in order[place:]:
                place = order.index(tag, place)
            else:
                while place < len(order) and order[place] < tag:
                    place += 1
                order.insert(place, tag)
            place += 1
    return [tag for tag in order if tag < _TWO_BYTE_TAGS][: limits.MAX_PROTOBUF_FIELDS]
