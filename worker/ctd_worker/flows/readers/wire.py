"""Protobuf's wire format: numbers and addresses at many places of a buffer at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import IPV4_MAPPED, clear_unspecified
from ctd_worker.flows.readers.cells import AddressColumn, Floats, Mask
from ctd_worker.flows.values import PADDING, Positions, Values

Widths = NDArray[Any]
"""Of varints, in bytes. One that does not end within ten is so wide that it leads past every message."""
_LOW_BITS, _ONE = np.uint8(127), np.uint8(1)
_LONGEST_VARINT = 10
_SHORT_VARINT = 3
"""Up to this many bytes are quicker to read one at a time than as a word."""


class Wire:
    """A batch of messages in one buffer."""

    def __init__(self, values: Values) -> None:
        self._buffer = values.buffer
        self._octets = np.frombuffer(self._buffer, np.uint8)
        self.beyond = len(self._buffer)
        """A position past every message."""
        self._nowhere = self.beyond - PADDING
        """A position from which only zeros are read."""

    def delimited(self, at: Positions, rows: Mask | bool = True) -> tuple[Positions, Positions]:
        """Where the bytes begin and end whose length is written at each position, for these `rows`."""
        sizes, begins = self.octet(at), at + 1
        ends = begins + sizes
        if len(long := ((sizes > 127) & rows).nonzero()[0]):
            lengths, widths = self.varints(at[long], 0, np.ones(len(long), bool))
            begins[long] = at[long] + widths
            # Capped, so that the sum cannot overflow.
            ends[long] = begins[long] + np.minimum(lengths, self.beyond).astype(np.int64)
        return begins, ends

    def sizes(self, places: Floats) -> NDArray[np.uint8]:
        """Of delimited values, as a walk found them: 0 if absent, and over 127 for any that is as long."""
        return self.octet(self._positions(places))

    def contents(self, places: Floats) -> list[bytes]:
        """Delimited values, as a walk found them: empty if absent."""
        begins, ends = self.delimited(self._positions(places))
        return [self._buffer[begin:end] for begin, end in zip(begins.tolist(), ends.tolist(), strict=True)]

    def addresses(self, places: Floats) -> AddressColumn:
        at = self._positions(places)
        size, addresses = self.octet(at), np.zeros((len(at), 2), np.uint64)
        blank, is_ipv4, is_ipv6, ipv4 = size == 0, size == 4, size == 16, self._unaligned(">u4", 1)[at]
        addresses[:, 1] = (ipv4 | np.uint64(IPV4_MAPPED)) * (is_ipv4 & ipv4.astype(bool))
        if len(rows := is_ipv6.nonzero()[0]):
            ipv6 = self._unaligned("V16", 1)[at.take(rows)].view(">u8").astype(np.uint64).reshape(-1, 2)
            addresses[:, 0][rows], addresses[:, 1][rows] = clear_unspecified(ipv6).T
        return AddressColumn(addresses, blank, ~(blank | is_ipv4 | is_ipv6))

    def widths(self, at: Positions, offset: int, rows: Mask) -> Widths:
        """The second result of `varints` alone."""
        more = (self.octet(at, offset) > _LOW_BITS) & rows
        widths = more.view(np.uint8) + _ONE
        for index in range(1, _LONGEST_VARINT):
            if not np.count_nonzero(more):
                return widths
            more &= self.octet(at, offset + index) > _LOW_BITS
            widths += more.view(np.uint8)
        return np.where(more, np.int64(self.beyond), widths)

    def varints(self, at: Positions, offset: int, rows: Mask) -> tuple[Floats, Widths]:
        """The value and width of the varint so far after each position. They are right for these `rows`."""
        example = min(at.item(rows.argmax()), self._nowhere) + offset
        if self.varint(example)[1] - example <= _SHORT_VARINT:
            octets = self.octet(at, offset) * rows.view(np.uint8)
            values, more = (octets & _LOW_BITS).astype(np.float64), (octets > _LOW_BITS).view(np.uint8)
            widths = more + _ONE
            for index in range(1, _SHORT_VARINT + 1):
                if not np.count_nonzero(more):
                    return values, widths
                octets = self.octet(at, offset + index) * more
                values += (octets & _LOW_BITS) * 128.0**index
                more = (octets > _LOW_BITS).view(np.uint8)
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
        ninth = self.octet(at, offset + 8) * has_ninth
        widths = (np.bitwise_count(own) >> 3) + has_ninth + (has_tenth := ninth >> 7)
        if np.count_nonzero(has_tenth):
            tenth = self.octet(at, offset + 9) * has_tenth
            ninth &= tenth << 7 | 127
            widths = np.where(tenth > 127, np.int64(self.beyond), widths)
        bits |= ninth.astype(np.uint64) << 56
        return bits.astype(np.float64), widths

    def varint(self, at: int) -> tuple[int, int]:
        """Its value, and the position after it: past every message, if it does not end."""
        if (value := self._buffer[at]) < 128:
            return value, at + 1
        value = shift = 0
        for octet in self._buffer[at : at + _LONGEST_VARINT]:
            value |= (octet & 127) << shift
            shift += 7
            if octet < 128:
                return value & (1 << 64) - 1, at + shift // 7
        return 0, self.beyond

    def _positions(self, places: Floats) -> Positions:
        return np.asarray(np.fmin(places, self._nowhere), np.int64)

    def octet(self, at: Positions, offset: int = 0) -> NDArray[np.uint8]:
        """The byte so far after each position. Past the end, where a damaged length may lead, it is any."""
        return self._octets[offset:].take(at, mode="wrap")

    def _unaligned(self, dtype: str, offset: int) -> NDArray[Any]:
        """The item that begins so far after each position."""
        return np.ndarray(self._nowhere + 1, dtype, self._buffer, offset, strides=(1,))
