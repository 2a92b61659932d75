"""IP addresses between text and the two-column form of `records.Addresses`."""

import binascii
import re
import socket
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.records import Addresses

IPV4_MAPPED = 0xFFFF << 32
"""The low half of ::ffff:0.0.0.0."""

_IPV4_PREFIX = bytes(10) + b"\xff\xff"
_DOTTED = re.compile(r"(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})", re.ASCII)
_END, _DOT, _ZERO, _OTHER = (ord(character) - ord(",") for character in ",.0:")
"""Characters are coded by their distance from the comma, which makes those of IPv4 fit a nibble."""
_NOT_AN_OCTET = 1 << 15


def _octet_table(terminator: int) -> NDArray[np.uint16]:
    """For any four character codes: the octet that they begin with, and its width << 8."""
    index = np.arange(1 << 16)
    codes = [index >> shift & 15 for shift in (0, 4, 8, 12)]
    table = np.full(len(index), _NOT_AN_OCTET, np.uint16)
    value, digits = np.zeros_like(index), np.ones(len(index), bool)
    for length in (1, 2, 3):
        value = value * 10 + codes[length - 1] - _ZERO
        digits &= (codes[length - 1] >= _ZERO) & (codes[length - 1] < _OTHER)
        found = digits & (codes[length] == terminator) & (value < 256)
        table[found] = value[found] | length + 1 << 8
    return table


_OCTET_TABLES = [_octet_table(_DOT)] * 3 + [_octet_table(_END)]


def parse_addresses(texts: Sequence[str]) -> Addresses:
    """Read IPv4 (zero-padded too), IPv6 and base64 text. Unreadable or unspecified ones give a zero row."""
    return read_addresses(texts)[0]


def read_addresses(texts: Sequence[str | None]) -> tuple[Addresses, NDArray[np.bool_]]:
    """As `parse_addresses`, with a mask of the texts that are no address at all."""
    if not len(texts):
        return np.zeros((0, 2), np.uint64), np.zeros(0, bool)
    ipv4, is_ipv4 = _dotted_quads(*_joined(texts))
    addresses = np.zeros((len(ipv4), 2), np.uint64)
    unreadable = np.zeros(len(ipv4), bool)
    addresses[:, 1] = (ipv4 | np.uint64(IPV4_MAPPED)) * (is_ipv4 & (ipv4 > 0))
    others = np.flatnonzero(~is_ipv4)
    if len(others):
        packed = _pack_all([texts[row] or "" for row in others.tolist()])
        if not all(packed):
            unreadable[others] = [not address for address in packed]
            packed = [address or bytes(16) for address in packed]
        halves = np.frombuffer(b"".join(packed), ">u8")
        addresses[others] = clear_unspecified(halves.astype(np.uint64).reshape(-1, 2))
    return addresses, unreadable


def clear_unspecified(addresses: Addresses) -> Addresses:
    """Turn 0.0.0.0 into the zero row that :: already is, in place."""
    addresses[(addresses[:, 0] == 0) & (addresses[:, 1] == IPV4_MAPPED), 1] = 0
    return addresses


def format_addresses(addresses: Addresses) -> list[str]:
    """The usual text of each address: dotted for IPv4, compressed for IPv6."""
    packed = addresses.astype(">u8").tobytes()
    return [
        socket.inet_ntoa(packed[at + 12 : at + 16])
        if packed.startswith(_IPV4_PREFIX, at)
        else socket.inet_ntop(socket.AF_INET6, packed[at : at + 16])
        for at in range(0, len(packed), 16)
    ]


def usual_spelling(text: str) -> str | None:
    """One address as `format_addresses` gives it, or None if the text is no address."""
    if not (packed := _pack(text)):
        return None
    if packed.startswith(_IPV4_PREFIX):
        return socket.inet_ntoa(packed[12:]) if any(packed[12:]) else "::"
    return socket.inet_ntop(socket.AF_INET6, packed)


def _joined(texts: Sequence[str | None]) -> tuple[NDArray[np.uint8], NDArray[np.intp]]:
    """The codes of all texts, with a comma after each, and where each begins."""
    try:
        joined = ",".join(texts)  # type: ignore[arg-type]
    except TypeError:
        joined = ",".join([text or "" for text in texts])
    codes = np.frombuffer(f",{joined},::::".encode("ascii", "replace"), np.uint8) - ord(",")
    starts = np.flatnonzero(codes == _END)[:-1] + 1
    if len(starts) != len(texts):
        return _joined([(text or "").replace(",", " ") for text in texts])
    return codes, starts


def _dotted_quads(
    codes: NDArray[np.uint8], starts: NDArray[np.intp]
) -> tuple[NDArray[np.uint32], NDArray[np.bool_]]:
    """The number at each start, and whether it is plain IPv4.

    All texts advance together, an octet at a time.
    """
    cursor = starts.copy()
    np.minimum(codes, np.full_like(codes, _OTHER), out=codes)
    pairs = codes[:-1] + codes[1:] * 16
    fours = pairs[:-2] + pairs[2:].astype(np.uint16) * 256
    number = np.zeros(len(starts), np.uint32)
    seen = np.zeros(len(starts), np.uint16)
    for table in _OCTET_TABLES:
        entry = table.take(fours.take(cursor))
        cursor += entry >> 8 & 7
        seen |= entry
        number <<= 8
        number |= entry & 255
    return number, seen < _NOT_AN_OCTET


def _pack_all(texts: list[str]) -> list[bytes]:
    try:
        return list(map(partial(socket.inet_pton, socket.AF_INET6), texts))
    except (OSError, ValueError):
        return list(map(cache(_pack), texts))


def _pack(text: str) -> bytes:
    """The 16 bytes of an address in any spelling, or none."""
    text = text.strip()
    try:
        if ":" in text:
            return socket.inet_pton(socket.AF_INET6, text.partition("%")[0].strip("[]"))
        if quad := _DOTTED.fullmatch(text):
            return _IPV4_PREFIX + bytes(map(int, quad.groups()))
        raw = binascii.a2b_base64(text, strict_mode=True)
    except (OSError, ValueError):
        # FastNetMon writes a leading run of zero groups with one colon.
        return _pack(":" + text) if text[:1] == ":" and text[1:2].isalnum() else b""
    return {4: _IPV4_PREFIX + raw, 16: raw}.get(len(raw), b"")
