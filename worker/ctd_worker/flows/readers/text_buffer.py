"""Reading numbers, strings and addresses at many places of a batch of JSON texts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import read_address_windows
from ctd_worker.flows.readers.cells import AddressColumn, Floats, Mask
from ctd_worker.flows.values import PADDING, Positions, Values

Words = NDArray[np.uint64]
"""Eight bytes each, the first in the lowest bits."""

LONGEST_LITERAL = PADDING // 2
LONGEST_STRING = 248
"""A literal and a string after it must fit the padding."""
MOST_DIGITS = 19
"""On either side of the point. So many always fit 64 bits."""

_WORD = 8
_POWERS_OF_TEN = np.array([10**power for power in range(MOST_DIGITS + 1)], np.uint64)


class Run(NamedTuple):
    """Consecutive bytes of each text: a string's characters, or digits."""

    starts: Positions
    lengths: Positions
    head: Words
    """(2, n): the two words at the start."""

    @property
    def ends(self) -> Positions:
        return self.starts + self.lengths

    def of_rows(self, rows: Mask) -> "Run":
        return Run(self.starts.compress(rows), self.lengths.compress(rows), self.head.compress(rows, axis=1))


class TextBuffer:
    """Positions may be up to one past their text's end."""

    def __init__(self, values: Values) -> None:
        self._buffer = values.buffer
        self._octets = np.frombuffer(self._buffer, np.uint8)

    def literal(self, at: Positions, text: bytes) -> tuple[Mask, Words]:
        """Whether this text, which is not empty, stands at each position; and the head of what follows."""
        lead = -len(text) % _WORD
        expected = np.frombuffer(bytes(lead) + text, "<u8")
        words = self._windows(at - lead, lead + len(text) + 2 * _WORD).view("<u8").T
        matches = words[0] >> _WORD * lead == expected[0] >> _WORD * lead
        for found, word in zip(words[1:-2], expected[1:], strict=True):
            matches &= found == word
        return matches, words[-2:].copy()

    def string(self, at: Positions, head: Words) -> Run:
        """Printable ASCII, up to a quote or backslash."""
        return self._run(at, head, _ends_string, LONGEST_STRING)

    def number(self, at: Positions, head: Words) -> tuple[list[Run], Mask]:
        """The whole part and, if any text has one, the fraction; and whether JSON allows the number."""
        whole = self._run(at, head, _is_no_digit, MOST_DIGITS)
        digits, points = whole.lengths.astype(np.uint8), whole.ends
        padded = (head[0].astype(np.uint8) == ord("0")) & (digits > 1)
        sound = (digits > 0) & (digits <= MOST_DIGITS) & ~padded
        fractional = self._octets.take(points, mode="wrap") == ord(".")
        if not np.count_nonzero(fractional):
            return [whole], sound
        # Where there is no point, the fraction begins at what ended the whole part, and so is empty.
        starts = points + fractional
        head = self._windows(starts, 2 * _WORD).view("<u8").T.copy()
        fraction = self._run(starts, head, _is_no_digit, MOST_DIGITS)
        sound &= ((fraction.lengths > 0) == fractional) & (fraction.lengths <= MOST_DIGITS)
        return [whole, fraction], sound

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
        starts, lengths, head = strings
        windows = np.stack(list(head), axis=1).view(np.uint8)
        addresses, unreadable = read_address_windows(
            windows, lengths, lambda rows: self._slices(starts[rows], lengths[rows])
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
            return _value_of(digits.head[0], digits.lengths)
        values = _value_of(digits.head[0], np.minimum(digits.lengths, _WORD))
        for done in range(_WORD, longest, _WORD):
            more = np.minimum(np.maximum(digits.lengths - done, 0), _WORD)
            words = digits.head[1] if done == _WORD else self._words(digits.starts + done)
            values = values * _POWERS_OF_TEN.take(more) + _value_of(words, more)
        return values

    def _run(self, at: Positions, head: Words, stops: Callable[[Words], Mask], most: int) -> Run:
        """The bytes before the first that `stops` marks. It is cut off soon after the `most`."""
        short = _unmarked(stops(head[0]))
        if np.count_nonzero(going := short == _WORD):
            short += _unmarked(stops(head[1])) * going
        lengths, rows = short.astype(np.int64), (short == 2 * _WORD).nonzero()[0]
        for done in range(2 * _WORD, most + 1, _WORD):
            if not len(rows):
                break
            more = _unmarked(stops(self._words(at.take(rows) + done)))
            lengths[rows] += more
            rows = rows.compress(more == _WORD)
        return Run(at, lengths, head)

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


def _unmarked(marks: Mask) -> NDArray[np.uint8]:
    """For each eight marks, how many are False before the first that is True."""
    words = marks.view("<u8")
    return np.asarray(np.bitwise_count((words - 1) & ~words) >> 3, np.uint8)


def _value_of(words: Words, digits: Positions) -> Words:
    """The number that each word's first digits spell. Neighbours are joined into pairs, fours and eights."""
    values = (words & 0x0F0F0F0F0F0F0F0F) << (_WORD * (_WORD - digits)).view(np.uint64)
    values = (values * (1 + (10 << 8)) >> 8) & 0x00FF00FF00FF00FF
    values = (values * (1 + (100 << 16)) >> 16) & 0x0000FFFF0000FFFF
    return np.asarray(values * (1 + (10_000 << 32)) >> 32, np.uint64)
