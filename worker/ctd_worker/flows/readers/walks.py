"""Finding the fields of many flat protobuf messages. A *tag* is a field's number << 3 | its wire type."""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np

from ctd_worker.flows import limits
from ctd_worker.flows.readers.cells import ABSENT, Floats, Mask
from ctd_worker.flows.readers.wire import Wire
from ctd_worker.flows.values import Positions

Found = dict[int, Floats]
"""By tag, each message's number, or where a value of another type lies; ABSENT where it has none."""

VARINT, DELIMITED = 0, 2
_FIXED_WIDTHS = {1: 8, 5: 4}
_FIXED_WIDTH_BY_TYPE = np.array([_FIXED_WIDTHS.get(wire_type, 0) for wire_type in range(8)])
_LEAST_TAG, _GREATEST_TAG = 1 << 3, (1 << 32) - 1
_SAMPLES = 8
_WORTH_A_PASS = 24
"""Fewer messages are quicker to walk one by one."""
_WORTH_WALKING_TOGETHER = 48
"""Likewise, where their order is unknown."""


class FieldFinder:
    """Finds those of some tags that occur in messages. Of a repeated field the last counts.

    There are three ways to the same result. A producer writes its fields in one order and leaves some
    out, so most messages follow an order that a few of them show. That order is kept from batch to batch.
    The others are read field by field, together if they are many.
    """

    def __init__(self, tags: set[int]) -> None:
        self._tags = tags
        self._order: list[int] = []

    def find(self, wire: Wire, starts: Positions, ends: Positions) -> tuple[Found, Mask]:
        """The fields, and which messages are sound."""
        count = len(starts)
        found: defaultdict[int, Floats] = defaultdict(lambda: np.full(count, ABSENT))
        sound, rows = np.ones(count, bool), np.arange(count)
        if count >= _WORTH_A_PASS:
            followed, rows = self._follow_order(wire, starts, ends)
            found.update(followed)
        if len(rows) >= _WORTH_WALKING_TOGETHER:
            walked, sound[rows] = _walk_together(wire, starts[rows], ends[rows], self._tags)
            for tag, column in walked.items():
                found[tag][rows] = np.where(sound[rows], column, ABSENT)
            return dict(found), sound
        for row in rows.tolist():
            fields = _walk(wire, starts.item(row), ends.item(row))
            sound[row] = fields is not None
            for tag, value in fields or ():
                if tag in self._tags:
                    found[tag][row] = value
        return dict(found), sound

    def _follow_order(self, wire: Wire, starts: Positions, ends: Positions) -> tuple[Found, Positions]:
        """The fields of the messages that follow the order, and the rows of the others, which amend it."""
        order = self._order or _amended([], wire, starts, ends)
        found, cursor, self._order = _follow(wire, order, starts.copy(), self._tags)
        if len(others := (cursor != ends).nonzero()[0]):
            # Where most do not fit, the producer has changed, and its order is learned anew.
            kept = self._order if 2 * len(others) < len(starts) else []
            self._order = _amended(kept, wire, starts[others], ends[others])
            for column in found.values():
                column[others] = ABSENT
        return found, others


def _follow(
    wire: Wire, order: list[int], cursor: Positions, tags: set[int]
) -> tuple[Found, Positions, list[int]]:
    """Step over each field of the `order` in the messages that have it next.

    Also returns where they stop, and the order without the fields that none of them had.
    """
    found: Found = {}
    met, next_octets = [], wire.octet(cursor)
    for tag in order:
        first, *others = _spelling(tag)
        skip, has = 1 + len(others), next_octets == first
        for index, octet in enumerate(others, 1):
            has &= wire.octet(cursor, index) == octet
        if not (having := np.count_nonzero(has)):
            continue
        met.append(tag)
        steps: Any
        if tag & 7 != VARINT:
            values, fixed = (cursor + skip).astype(np.float64), _FIXED_WIDTHS.get(tag & 7)
            steps = fixed + skip if fixed else wire.delimited(cursor + skip, has)[1] - cursor
        elif tag in tags:
            values, widths = wire.varints(cursor, skip, has)
            steps = widths + skip
        else:
            steps = wire.widths(cursor, skip, has) + skip
        all_have = having == len(cursor)
        if tag in tags:
            found[tag] = values if all_have else np.where(has, values, found.get(tag, ABSENT))
        cursor += steps if all_have else steps * has.view(np.uint8)
        next_octets = wire.octet(cursor)
    return found, cursor, met


def _walk_together(wire: Wire, cursor: Positions, ends: Positions, tags: set[int]) -> tuple[Found, Mask]:
    """`_walk` for many messages: each steps over its next field, whichever that is."""
    known = np.array(sorted(tags))
    is_known = np.isin(np.arange(known[-1] + 2), known)
    sound, rows, sightings = cursor == ends, np.arange(len(cursor)), []
    for _ in range(limits.MAX_PROTOBUF_FIELDS):
        if not len(going := (cursor < ends).nonzero()[0]):
            break
        if len(going) < len(rows):
            rows, cursor, ends = rows.take(going), cursor.take(going), ends.take(going)
        number, widths = wire.varints(cursor, 0, np.ones(len(rows), bool))
        tag, at = np.minimum(number, _GREATEST_TAG + 1).astype(np.int64), cursor + widths
        is_varint = tag & 7 == VARINT
        cursor = at + wire.widths(at, 0, is_varint)
        if len(other := (~is_varint).nonzero()[0]):
            wire_type, begins = tag[other] & 7, at[other]
            fixed = _FIXED_WIDTH_BY_TYPE.take(wire_type)
            after = np.where(fixed, begins + fixed, wire.beyond)
            cursor[other] = np.where(wire_type == DELIMITED, wire.delimited(begins)[1], after)
        cursor[(tag < _LEAST_TAG) | (tag > _GREATEST_TAG)] = wire.beyond
        sound[rows.compress(cursor == ends)] = True
        wanted = is_known.take(tag, mode="clip").nonzero()[0]
        sightings.append((tag.take(wanted), rows.take(wanted), at.take(wanted)))
    return _collect(wire, sightings, len(sound)), sound


def _collect(wire: Wire, sightings: list[tuple[Positions, Positions, Positions]], count: int) -> Found:
    """From tags, the messages in which they were seen, and the positions of their values."""
    found: Found = {}
    if not sightings:
        return found
    tags, rows, positions = map(np.concatenate, zip(*sightings, strict=True))
    for tag in np.flatnonzero(np.bincount(tags)).tolist():
        own, last = (tags == tag).nonzero()[0], np.full(count, -1)
        np.maximum.at(last, rows.take(own), positions.take(own))
        has = last >= 0
        values = wire.varints(last * has, 0, has)[0] if tag & 7 == VARINT else last
        found[tag] = np.where(has, values, ABSENT)
    return found


def _walk(wire: Wire, cursor: int, end: int) -> list[tuple[int, int]] | None:
    """One message's tags, each with its value as in `Found`. None if it is no message."""
    fields: list[tuple[int, int]] = []
    while cursor < end and len(fields) < limits.MAX_PROTOBUF_FIELDS:
        tag, value = wire.varint(cursor)
        if not _LEAST_TAG <= tag <= _GREATEST_TAG or value >= end:
            return None
        if tag & 7 == VARINT:
            value, cursor = wire.varint(value)
        elif tag & 7 == DELIMITED:
            cursor = sum(wire.varint(value))
        elif tag & 7 in _FIXED_WIDTHS:
            cursor = value + _FIXED_WIDTHS[tag & 7]
        else:
            return None
        fields.append((tag, value))
    return fields if cursor == end else None


def _amended(known: list[int], wire: Wire, starts: Positions, ends: Positions) -> list[int]:
    """An order that holds the `known` one and those of a few messages, within the limit on fields."""
    order = list(known)
    for row in range(0, len(starts), len(starts) // _SAMPLES + 1):
        place = 0
        for tag, _ in _walk(wire, starts.item(row), ends.item(row)) or ():
            if tag in order[place:]:
                place = order.index(tag, place)
            else:
                while place < len(order) and order[place] < tag:
                    place += 1
                order.insert(place, tag)
            place += 1
    return order[: limits.MAX_PROTOBUF_FIELDS]


@lru_cache(1024)
def _spelling(number: int) -> tuple[int, ...]:
    """Its bytes as a varint."""
    return (number,) if number < 128 else (number & 127 | 128, *_spelling(number >> 7))
