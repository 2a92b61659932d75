"""Protobuf's wire format: the fields of many flat messages at once."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows import limits
from ctd_worker.flows.addresses import IPV4_MAPPED, clear_unspecified
from ctd_worker.flows.readers.cells import ABSENT, AddressColumn, Floats, Mask
from ctd_worker.flows.values import PADDING, Values

Positions = NDArray[np.int64]
Widths = NDArray[Any]
"""Of varints, in bytes. One that does not end within ten is so wide that it leads past every message."""
Found = dict[int, Floats]
"""By tag, each message's number, or where a value of another type lies; ABSENT where it has none."""

VARINT, DELIMITED = 0, 2
_FIXED_WIDTHS = {1: 8, 5: 4}
_FIXED_WIDTH_BY_TYPE = np.array([_FIXED_WIDTHS.get(wire_type, 0) for wire_type in range(8)])
_LONGEST_VARINT = 10
_SHORT_VARINT = 3
"""Up to this many bytes are quicker to read one at a time than as a word."""
_LEAST_TAG, _GREATEST_TAG = 1 << 3, (1 << 32) - 1
_SAMPLES = 8
_WORTH_A_PASS = 24
"""Fewer messages are quicker to walk one by one."""


class Wire:
    """A batch of messages in one buffer. A *tag* is a field's number << 3 | its wire type."""

    def __init__(self, values: Values) -> None:
        self._buffer = values.buffer
        self._octets = np.frombuffer(self._buffer, np.uint8)
        self._nowhere = len(self._buffer) - PADDING
        """A position from which only zeros are read."""

    def fields(self, starts: Positions, ends: Positions, tags: set[int]) -> tuple[Found, Mask]:
        """Those of the `tags` that occur, and which messages are sound. Of a repeated field the last counts.

        There are three ways to the same result. A producer writes its fields in one order and leaves some
        out, so most messages follow an order that a few of them show. The others are read field by field,
        together if they are many.
        """
        count = len(starts)
        found: defaultdict[int, Floats] = defaultdict(lambda: np.full(count, ABSENT))
        sound, rows = np.ones(count, bool), np.arange(count)
        if count >= _WORTH_A_PASS:
            samples = range(0, count, count // _SAMPLES + 1)
            order = _common_order(self._walk(starts.item(row), ends.item(row)) or [] for row in samples)
            followed, cursor = self._follow(order, starts.copy(), tags)
            rows = (cursor != ends).nonzero()[0]
            for tag, column in followed.items():
                column[rows] = ABSENT
                found[tag] = column
        if len(rows) >= 2 * _WORTH_A_PASS:
            walked, sound[rows] = self._walk_together(starts[rows], ends[rows], tags)
            for tag, column in walked.items():
                found[tag][rows] = np.where(sound[rows], column, ABSENT)
            return dict(found), sound
        for row in rows.tolist():
            fields = self._walk(starts.item(row), ends.item(row))
            sound[row] = fields is not None
            for tag, value in fields or ():
                if tag in tags:
                    found[tag][row] = value
        return dict(found), sound

    def delimited(self, at: Positions, rows: Mask | bool = True) -> tuple[Positions, Positions]:
        """Where the bytes begin and end whose length is written at each position, for these `rows`."""
        sizes, begins = self._octet(at), at + 1
        ends = begins + sizes
        if len(long := ((sizes > 127) & rows).nonzero()[0]):
            lengths, widths = self._varints(at[long], 0, np.ones(len(long), bool))
            begins[long] = at[long] + widths
            # Capped, so that the sum cannot overflow.
            ends[long] = begins[long] + np.minimum(lengths, len(self._buffer)).astype(np.int64)
        return begins, ends

    def sizes(self, places: Floats) -> NDArray[np.uint8]:
        """Of delimited values, as `fields` found them: 0 if absent, and over 127 for any that is as long."""
        return self._octet(self._positions(places))

    def addresses(self, places: Floats) -> AddressColumn:
        at = self._positions(places)
        size, addresses = self._octet(at), np.zeros((len(at), 2), np.uint64)
        addresses[:, 1] = (self._unaligned(">u4", 1)[at] | np.uint64(IPV4_MAPPED)) * (size == 4)
        ipv6 = np.flatnonzero(size == 16)
        addresses[ipv6] = self._unaligned("V16", 1)[at[ipv6]].view(">u8").reshape(-1, 2)
        return AddressColumn(
            clear_unspecified(addresses), size == 0, (size != 0) & (size != 4) & (size != 16)
        )

    def _follow(self, order: list[int], cursor: Positions, tags: set[int]) -> tuple[Found, Positions]:
        """Step over each field of the `order` in the messages that have it next. Returns where they stop."""
        found: Found = {}
        for tag in order:
            first, *others = _spelling(tag)
            skip, has = 1 + len(others), self._octet(cursor) == first
            for index, octet in enumerate(others, 1):
                has &= self._octet(cursor, index) == octet
            steps: Any
            if tag & 7 != VARINT:
                values, fixed = (cursor + skip).astype(np.float64), _FIXED_WIDTHS.get(tag & 7)
                steps = fixed + skip if fixed else self.delimited(cursor + skip, has)[1] - cursor
            elif tag in tags:
                values, widths = self._varints(cursor, skip, has)
                steps = widths + skip
            else:
                steps = self._widths(cursor, skip, has) + skip
            if tag in tags:
                lacking = (~has).nonzero()[0]
                values[lacking] = found[tag][lacking] if tag in found else ABSENT
                found[tag] = values
            cursor += steps * has.view(np.uint8)
        return found, cursor

    def _walk_together(self, cursor: Positions, ends: Positions, tags: set[int]) -> tuple[Found, Mask]:
        """`_walk` for many messages: each steps over its next field, whichever that is."""
        known = np.array(sorted(tags))
        is_known = np.isin(np.arange(known[-1] + 2), known)
        sound, rows, sightings = cursor == ends, np.arange(len(cursor)), []
        for _ in range(limits.MAX_PROTOBUF_FIELDS):
            if not len(going := (cursor < ends).nonzero()[0]):
                break
            if len(going) < len(rows):
                rows, cursor, ends = rows.take(going), cursor.take(going), ends.take(going)
            number, widths = self._varints(cursor, 0, np.ones(len(rows), bool))
            tag, at = np.minimum(number, _GREATEST_TAG + 1).astype(np.int64), cursor + widths
            is_varint = tag & 7 == VARINT
            cursor = at + self._widths(at, 0, is_varint)
            if len(other := (~is_varint).nonzero()[0]):
                wire_type, begins = tag[other] & 7, at[other]
                fixed = _FIXED_WIDTH_BY_TYPE.take(wire_type)
                after = np.where(fixed, begins + fixed, len(self._buffer))
                cursor[other] = np.where(wire_type == DELIMITED, self.delimited(begins)[1], after)
            cursor[(tag < _LEAST_TAG) | (tag > _GREATEST_TAG)] = len(self._buffer)
            sound[rows.compress(cursor == ends)] = True
            wanted = is_known.take(tag, mode="clip").nonzero()[0]
            sightings.append((tag.take(wanted), rows.take(wanted), at.take(wanted)))
        return self._collect(sightings, len(sound)), sound

    def _collect(self, sightings: list[tuple[Positions, Positions, Positions]], count: int) -> Found:
        """From tags, the messages in which they were seen, and the positions of their values."""
        found: Found = {}
        if not sightings:
            return found
        tags, rows, positions = map(np.concatenate, zip(*sightings, strict=True))
        for tag in np.flatnonzero(np.bincount(tags)).tolist():
            own, last = (tags == tag).nonzero()[0], np.full(count, -1)
            np.maximum.at(last, rows.take(own), positions.take(own))
            has = last >= 0
            values = self._varints(last * has, 0, has)[0] if tag & 7 == VARINT else last
            found[tag] = np.where(has, values, ABSENT)
        return found

    def _widths(self, at: Positions, offset: int, rows: Mask) -> Widths:
        """The second result of `_varints` alone."""
        widths, more = np.ones(len(at), np.uint8), rows
        for index in range(_SHORT_VARINT):
            more = (self._octet(at, offset + index) > 127) & more
            if not np.count_nonzero(more):
                return widths
            widths += more.view(np.uint8)
        long = more.nonzero()[0]
        long_widths = self._long_varints(at.take(long), offset)[1]
        widths = widths.astype(long_widths.dtype, copy=False)
        widths[long] = long_widths
        return widths

    def _varints(self, at: Positions, offset: int, rows: Mask) -> tuple[Floats, Widths]:
        """The value and width of the varint so far after each position. They are right for these `rows`."""
        example = min(at.item(rows.argmax()), self._nowhere) + offset
        if self._varint(example)[1] - example <= _SHORT_VARINT:
            octets, widths = self._octet(at, offset) * rows.view(np.uint8), np.ones(len(at), np.uint8)
            values = (octets & 127).astype(np.int32)
            for index in range(1, _SHORT_VARINT + 1):
                if not np.count_nonzero(more := (octets > 127).view(np.uint8)):
                    return values.astype(np.float64), widths
                octets = self._octet(at, offset + index) * more
                values |= (octets & 127).astype(np.int32) << 7 * index
                widths += more
        return self._long_varints(at, offset)

    def _long_varints(self, at: Positions, offset: int) -> tuple[Floats, Widths]:
        bits = self._unaligned("<u8", offset)[np.minimum(at, self._nowhere)]
        last_bytes = ~bits & 0x8080808080808080
        own = last_bytes ^ (last_bytes - 1)
        bits &= own & 0x7F7F7F7F7F7F7F7F
        # Close the gaps between groups of 7 bits, then of 14, then of 28.
        bits -= (bits & 0x7F007F007F007F00) >> 1
        bits -= ((bits & 0x3FFF00003FFF0000) >> 2) * 3
        bits -= ((bits & 0x0FFFFFFF00000000) >> 4) * 15
        has_ninth = (last_bytes == 0).view(np.uint8)
        ninth = self._octet(at, offset + 8) * has_ninth
        widths = (np.bitwise_count(own) >> 3) + has_ninth + (has_tenth := ninth >> 7)
        if np.count_nonzero(has_tenth):
            tenth = self._octet(at, offset + 9) * has_tenth
            ninth &= tenth << 7 | 127
            widths = np.where(tenth > 127, np.int64(len(self._buffer)), widths)
        bits |= ninth.astype(np.uint64) << 56
        return bits.astype(np.float64), widths

    def _walk(self, cursor: int, end: int) -> list[tuple[int, int]] | None:
        """One message's tags, each with its value as in `Found`. None if it is no message."""
        fields: list[tuple[int, int]] = []
        while cursor < end and len(fields) < limits.MAX_PROTOBUF_FIELDS:
            tag, value = self._varint(cursor)
            if not _LEAST_TAG <= tag <= _GREATEST_TAG or value >= end:
                return None
            if tag & 7 == VARINT:
                value, cursor = self._varint(value)
            elif tag & 7 == DELIMITED:
                cursor = sum(self._varint(value))
            elif tag & 7 in _FIXED_WIDTHS:
                cursor = value + _FIXED_WIDTHS[tag & 7]
            else:
                return None
            fields.append((tag, value))
        return fields if cursor == end else None

    def _varint(self, at: int) -> tuple[int, int]:
        """Its value, and the position after it: past every message, if it does not end."""
        if (value := self._buffer[at]) < 128:
            return value, at + 1
        value = shift = 0
        for octet in self._buffer[at : at + _LONGEST_VARINT]:
            value |= (octet & 127) << shift
            shift += 7
            if octet < 128:
                return value & (1 << 64) - 1, at + shift // 7
        return 0, len(self._buffer)

    def _positions(self, places: Floats) -> Positions:
        return np.asarray(np.fmin(places, self._nowhere), np.int64)

    def _octet(self, at: Positions, offset: int = 0) -> NDArray[np.uint8]:
        """The byte so far after each position. Past the end, where a damaged length may lead, it is any."""
        return self._octets[offset:].take(at, mode="wrap")

    def _unaligned(self, dtype: str, offset: int) -> NDArray[Any]:
        """The item that begins so far after each position."""
        return np.ndarray(self._nowhere + 1, dtype, self._buffer, offset, strides=(1,))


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
    return order[: limits.MAX_PROTOBUF_FIELDS]


def _spelling(number: int) -> list[int]:
    """Its bytes as a varint."""
    return [number] if number < 128 else [number & 127 | 128, *_spelling(number >> 7)]
