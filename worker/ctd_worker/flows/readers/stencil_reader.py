"""JSON records that differ only in their numbers and strings, read without making an object of each.

Most collectors print every record alike. What two such records share is their *stencil*: literal text, with
a slot for each plain value. A text that fits it is sound JSON with the same keys, so a reader that has
been shown one of them has already decided what each slot means.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ctd_worker.flows.readers.cells import AddressColumn, Column
from ctd_worker.flows.readers.reader import Reading, RecordReader
from ctd_worker.flows.readers.text_buffer import LONGEST_LITERAL, LONGEST_STRING, MOST_DIGITS, Run, TextBuffer
from ctd_worker.flows.rejects import Refusal
from ctd_worker.flows.values import Values

_MOST_SLOTS = 32
"""With more, most are unread, and a parser skips those more quickly."""
_LONGEST_SAMPLE = 4096
_TOKEN = re.compile(
    rb"""
    "(?P<string>[ !#-\[\]-~]{0,%d})"(?!\s*:)
    | (?P<number>(?:0|[1-9]\d{0,%d})(?:\.\d{1,%d})?)(?![\d.eE])
    | "(?:[^"\\]|\\.)*+" | [-\d][-+\d.eE]*+
    """
    % (LONGEST_STRING, MOST_DIGITS - 1, MOST_DIGITS),
    re.VERBOSE | re.DOTALL,
)
"""The first two make slots. Keys and all other strings and numbers are literal text."""
_MISFIT = Refusal("malformed", "not printed like the other records")


class Stencil(NamedTuple):
    literals: tuple[bytes, ...]
    """Before each slot, and after the last. A string's quotes are in them."""
    is_string: tuple[bool, ...]

    @classmethod
    def of(cls, sample: bytes) -> Self | None:
        """None for a sample that is too large to gain by one."""
        if len(sample) > _LONGEST_SAMPLE:
            return None
        literals, is_string, done = [], [], 0
        for token in _TOKEN.finditer(sample):
            if kind := token.lastgroup:
                literals.append(sample[done : token.start(kind)])
                is_string.append(kind == "string")
                done = token.end(kind)
        literals.append(sample[done:])
        if len(is_string) > _MOST_SLOTS or max(map(len, literals)) > LONGEST_LITERAL:
            return None
        return cls(tuple(literals), tuple(is_string))

    def numbered(self, first: int) -> bytes:
        """A record whose slots hold this number and those after it."""
        filled = (literal + b"%d" % number for number, literal in enumerate(self.literals[:-1], first))
        return b"".join(filled) + self.literals[-1]


class StencilReader:
    """Reads the values that fit a stencil just as `general` would. It may be given any value."""

    def __init__(
        self, stencil: Stencil, general: RecordReader, slots: dict[str, int], constants: dict[str, Any]
    ) -> None:
        self.format = general.format
        self._general = general
        self._stencil = stencil
        self._slots = slots
        self._constants = constants

    @classmethod
    def learn(cls, stencil: Stencil, general: RecordReader) -> Self | None:
        """Have `general` read two fillings of the slots. None if it refuses them, or joins slots up."""
        reading = general.read([stencil.numbered(0), stencil.numbered(1)])
        if reading.unread:
            return None
        slots, constants = {}, {}
        for field in general.format.fields:
            if not isinstance(column := reading.columns(field), list):
                continue
            if column[0] == column[1]:
                constants[field] = column[0]
            elif isinstance(column[0], float | str):
                slots[field] = int(column[0])
            else:
                return None
        return cls(stencil, general, slots, constants)

    def names(self, value: bytes) -> dict[str, str | None]:
        return self._general.names(value)

    def read(self, values: Sequence[bytes]) -> Reading:
        literals, is_string = self._stencil
        packed = Values.of(values)
        text = TextBuffer(packed)
        cursor, beyond, fits = packed.starts, packed.ends + 1, np.ones(len(values), bool)
        slots: dict[int, list[Run]] = {}
        for slot, literal in enumerate(literals[:-1]):
            matches, head = text.literal(cursor, literal)
            if is_string[slot]:
                runs = [text.string(cursor + len(literal), head)]
            else:
                runs, sound = text.number(cursor + len(literal), head)
                matches &= sound
            fits &= matches
            if slot in self._slots.values():
                slots[slot] = runs
            cursor = np.minimum(runs[-1].ends, beyond)
        fits &= text.literal(cursor, literals[-1])[0] & (cursor + len(literals[-1]) == packed.ends)
        count = int(np.count_nonzero(fits))
        if count < len(values):
            slots = {slot: [run.of_rows(fits) for run in runs] for slot, runs in slots.items()}

        def column(field: str) -> Column | None:
            if (slot := self._slots.get(field)) is None:
                return [self._constants[field]] * count if field in self._constants else None
            return text.texts(*slots[slot]) if is_string[slot] else text.floats(*slots[slot])

        def addresses(field: str) -> AddressColumn | None:
            return text.addresses(*slots[self._slots[field]]) if field in self._slots else None

        return Reading(column, dict.fromkeys(np.flatnonzero(~fits).tolist(), _MISFIT), addresses)
