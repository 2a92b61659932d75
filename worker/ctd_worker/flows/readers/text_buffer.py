"""Reading numbers, strings and addresses at many places of a batch of JSON texts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import IPV4_WIDTH, read_address_windows
from ctd_worker.flows.readers.cells import AddressColumn, Floats, Mask
from ctd_worker.flows.values import Values

Positions = NDArray[np.int64]
Words = NDArray[np.uint64]
"""Eight bytes each, the first in the lowest bits."""

LONGEST_STRING = 248
MOST_DIGITS = 19
"""On either side of the point. So many always fit 64 bits."""

_WORD = 8
_POWERS_OF_TEN = np.array([10**power for power in range(MOST_DIGITS + 1)], np.uint64)


class Run(NamedTuple):
    """Consecutive bytes of each text: a string's characters, or digits."""

    starts: Positions
    lengths: Positions
    first: Words

    @property
    def ends(self) -> Positions:
        return self.starts + self.lengths

    def of_rows(self, rows: Mask) -> "Run":
        return Run(self.starts.compress(rows), self.lengths.compress(rows), self.first.compress(rows))


class TextBuffer:
    def __init__(self, values: Values, longest_literal: int) -> None:
        """Positions may be up to one past their text's end."""
        padding = bytes(longest_literal + LONGEST_STRING + 4 * _WORD)
        self._buffer = b"".join([bytes(_WORD), values.span, padding])
        self._octets = np.frombuffer(self._buffer, np.uint8)
        self.starts = values.starts - values.starts[:1] + _WORD
        self.ends = self.starts + values.sizes

    def literal(self, at: Positions, text: bytes) -> tuple[Mask, Words]:
        """Whether this text, which is not empty, stands at each position; and the word that follows it."""
        lead = -len(text) % _WORD
        expected = np.frombuffer(bytes(lead) + text, "<u8")
        words = self._windows(at - lead, lead + len(text) + _WORD).view("<u8").T
        matches = words[0] >> _WORD * lead == expected[0] >> _WORD * lead
        for found, word in zip(words[1:-1], expected[1:], strict=True):
            matches &= found == word
        return matches, words[-1].copy()

    def string(self, at: Positions, first: Words) -> Run:
        """Printable ASCII, up to a quote or backslash. `first` is the word at each position."""
        return self._run(at, first, _ends_string, LONGEST_STRING)

    def number(self, at: Positions, first: Words) -> tuple[list[Run], Mask]:
        """The whole part and, if any text has one, the fraction; and whether JSON allows the number."""
        whole = self._run(at, first, _is_no_digit, MOST_DIGITS)
        digits, points = whole.lengths.astype(np.uint8), whole.ends
        padded = (first.astype(np.uint8) == ord("0")) & (digits > 1)
        sound = (digits > 0) & (digits <= MOST_DIGITS) & ~padded
        fractional = self._octets.take(points, mode="wrap") == ord(".")
        if not np.count_nonzero(fractional):
            return [whole], sound
        # Where there is no point, the fraction begins at what ended the whole part, and so is empty.
        starts = points + fractional
        fraction = self._run(starts, self._words(starts), _is_no_digit, MOST_DIGITS)
        return [whole, fraction], sound & ((fraction.lengths > 0) == fractional) & (
            fraction.lengths <= MOST_DIGITS
        )

    def floats(self, whole: Run, fraction: Run | None = None) -> Floats:
        """Sound numbers, rounded as `float` would."""
        if fraction is None:
            return self._integers(whole).astype(np.float64)
        scale, digits = _POWERS_OF_TEN.take(fraction.lengths), whole.lengths + fraction.lengths
        scaled = self._integers(whole) * scale + self._integers(fraction)
        # The quotient of two exact floats is rounded correctly. Longer numbers take the slow way.
        numbers: Floats = scaled.astype(np.float64) / scale.astype(np.float64)
        if len(long := ((digits > MOST_DIGITS) | (scaled > 2**53)).nonzero()[0]):
            starts = whole.starts[long]
            numbers[long] = list(map(float, self._slices(starts, fraction.ends[long] - starts)))
        return numbers

    def texts(self, strings: Run) -> list[str]:
        return self._slices(strings.starts, strings.lengths)

    def addresses(self, strings: Run) -> AddressColumn | None:
        """None unless every string is an address."""
        starts, lengths, _ = strings
        addresses, unreadable = read_address_windows(
            self._windows(starts, IPV4_WIDTH), lengths, lambda rows: self._slices(starts[rows], lengths[rows])
        )
        return None if unreadable.any() else AddressColumn(addresses, unreadable, unreadable)

    def _slices(self, starts: Positions, lengths: Positions) -> list[str]:
        """Of text that is printable ASCII."""
        if not len(starts):
            return []
        width = int(lengths.max()) + 1
        windows = self._windows(starts, width)
        windows[np.arange(len(starts)), lengths] = ord("\n")
        return windows[np.arange(width) <= lengths[:, None]].tobytes().decode().split("\n")[:-1]

    def _integers(self, digits: Run) -> Words:
        longest = int(digits.lengths.max(initial=0))
        if longest <= _WORD:
            return _value_of(digits.first, digits.lengths)
        values = _value_of(digits.first, np.minimum(digits.lengths, _WORD))
        for done in range(_WORD, longest, _WORD):
            more = np.minimum(np.maximum(digits.lengths - done, 0), _WORD)
            values = values * _POWERS_OF_TEN.take(more) + _value_of(self._words(digits.starts + done), more)
        return values

    def _run(self, at: Positions, first: Words, stops: Callable[[Words], Mask], most: int) -> Run:
        """The bytes before the first that `stops` marks. It is cut off soon after the `most`."""
        lengths = _unmarked(stops(first))
        rows = (lengths == _WORD).nonzero()[0]
        for done in range(_WORD, most + 1, _WORD):
            if not len(rows):
                break
            more = _unmarked(stops(self._words(at.take(rows) + done)))
            lengths[rows] = more + done
            rows = rows.compress(more == _WORD)
        return Run(at, lengths, first)

    def _words(self, at: Positions) -> Words:
        return self._windows(at, _WORD).view("<u8").ravel()

    def _windows(self, at: Positions, width: int) -> NDArray[np.uint8]:
        """Shape (n, width): a copy of the bytes from each position on."""
        windows = np.ndarray(len(self._buffer) - width + 1, f"V{width}", self._buffer, strides=(1,))
        return windows[at].view(np.uint8).reshape(len(at), width)


def _is_no_digit(words: Words) -> Mask:
    return words.view(np.uint8) - ord("0") > 9


def _ends_string(words: Words) -> Mask:
    octets = words.view(np.uint8)
    ends: Mask = (octets - ord(" ") > ord("~") - ord(" ")) | (octets == ord('"')) | (octets == ord("\\"))
    return ends


def _unmarked(marks: Mask) -> Positions:
    """For each eight marks, how many are False before the first that is True."""
    words = marks.view("<u8")
    return np.asarray(np.bitwise_count((words - 1) & ~words) >> 3, np.int64)


def _value_of(words: Words, digits: Positions) -> Words:
    """The number that each word's first digits spell. Neighbours are joined into pairs, fours and eights."""
    values = (words & 0x0F0F0F0F0F0F0F0F) << (_WORD * (_WORD - digits)).view(np.uint64)
    values = (values * (1 + (10 << 8)) >> 8) & 0x00FF00FF00FF00FF
    values = (values * (1 + (100 << 16)) >> 16) & 0x0000FFFF0000FFFF
    return np.asarray(values * (1 + (10_000 << 32)) >> 32, np.uint64)
