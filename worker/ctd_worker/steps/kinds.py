"""Kinds of traffic: a protocol, the service port and which end it is on, and a shape.

A kind is one number. Kinds are stored in slabs and snapshots, so their values must never change.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Kinds = NDArray[np.int64]

ICMP, TCP, UDP, IPV6_FRAGMENT, ICMPV6 = 1, 6, 17, 44, 58
FIN, SYN, RST, PSH, ACK, URG = 0x01, 0x02, 0x04, 0x08, 0x10, 0x20
FIRST_CLIENT_PORT = 1024

NO_SERVICE, TO_SERVICE, FROM_SERVICE, FRAGMENT = range(4)
"""Which end of a flow a service is on. Fragments after the first have no ports."""

_COMMON_PORTS = (17, 19, 22, 25, 53, 69, 80, 111, 123, 137, 161, 389, 443, 445, 500, 520, 623)
HIGH_AMPLIFIER_PORTS = (
    *(1194, 1434, 1900, 3283, 3389, 3478, 3702, 4500, 5351, 5353, 5683),
    *(10001, 10074, 11211, 27015, 32414, 37810, 47808),
)
"""UDP services above 1023 that are known to reflect, such as SSDP (1900) and memcached (11211)."""
SERVICES = (0, 0, *_COMMON_PORTS, *HIGH_AMPLIFIER_PORTS)
"""The port of each service number. The list is closed, so that random ports cannot shatter a flood."""
OTHER_LOW_PORT = 1
PORT_ZERO = 62
"""The service number of whole packets from port 0 to port 0, which belong to no service."""

NAMED_PROTOCOLS = (0, 1, 2, 4, 6, 17, 41, 43, 44, 46, 47, 50, 51, 58, 89, 97, 103, 112, 115, 132, 137)
"""Those in everyday use. The list is closed, so that random protocol numbers cannot shatter a flood."""
OTHER_PROTOCOL, _OTHER_PROTOCOL_SERVICE = 255, 61
"""The protocol and the service number in the kinds of all the rest."""

SIZE_LIMITS = (0, 100, 256, 576, 1024, 0xFFFF)
"""The largest packet, in bytes, of each of the first shapes."""
NO_SIZE, BARE, SMALL, MEDIUM, LARGE, FULL, SYN_ONLY, SYN_ACK, STRAY, BARE_UNFLAGGED = range(10)
"""Shapes. Stray TCP is resets, or has flags that no connection has.

Unflagged TCP is from an exporter without flags.
"""

KIND_BITS = 20
KIND_MASK = (1 << KIND_BITS) - 1
_PROTOCOL_SHIFT, _END_SHIFT, _SERVICE_SHIFT = 12, 10, 4
_SHAPE_OF_SIZE = np.searchsorted(SIZE_LIMITS, np.arange(0x10000)).astype(np.uint8)
_SERVICE_OF_PORT = np.zeros(0x10000, np.uint8)
_SERVICE_OF_PORT[1:FIRST_CLIENT_PORT] = OTHER_LOW_PORT
_SERVICE_OF_PORT[list(SERVICES[2:])] = np.arange(2, len(SERVICES))
_PROTOCOL_IN_KIND = np.full(256, OTHER_PROTOCOL, np.uint8)
_PROTOCOL_IN_KIND[list(NAMED_PROTOCOLS)] = NAMED_PROTOCOLS


def make_kinds(protocol: Any, end: Any, service: Any, shape: Any) -> Any:
    return protocol << _PROTOCOL_SHIFT | end << _END_SHIFT | service << _SERVICE_SHIFT | shape


class KindParts(NamedTuple):
    """Numbers for one kind, or arrays for many."""

    protocol: Any
    end: Any
    service: Any
    """A place in `SERVICES`."""
    shape: Any


def split_kinds(kinds: Any) -> KindParts:
    return KindParts(
        kinds >> _PROTOCOL_SHIFT, kinds >> _END_SHIFT & 3, kinds >> _SERVICE_SHIFT & 63, kinds & 15
    )


def ports_or_protocols(
    kinds: Kinds, dport: NDArray[np.uint16], protocol: NDArray[np.uint8]
) -> NDArray[np.uint16]:
    """Where a kind does not tell its protocol, a row keeps that in place of the destination port."""
    return np.where(kinds >> _PROTOCOL_SHIFT == OTHER_PROTOCOL, protocol, dport)


def classify(
    protocol: NDArray[np.uint8],
    sport: NDArray[np.uint16],
    dport: NDArray[np.uint16],
    flags: NDArray[np.uint8],
    size: NDArray[np.uint16],
    has_flags: NDArray[np.bool_],
    has_ports: NDArray[np.bool_],
) -> Kinds:
    """Each flow's kind, from the columns of `Flows` with these names."""
    tcp, udp = protocol == TCP, protocol == UDP
    ported = tcp | udp
    sender = _SERVICE_OF_PORT.take(sport)
    low_sender, low_receiver = sport < FIRST_CLIENT_PORT, (dport < FIRST_CLIENT_PORT) & (dport > 0)
    # Reflectors answer to whichever port the attacker chose, so in UDP a low source port decides.
    reply = (sender > 0) & ((udp & (low_sender | ~low_receiver)) | (tcp & low_sender & ~low_receiver))
    request = ported & low_receiver & ~reply
    zero_ports = ported & ((sport | dport) == 0)
    fragment = zero_ports & ~has_ports
    end = request * np.uint8(TO_SERVICE) + reply * np.uint8(FROM_SERVICE) + fragment * np.uint8(FRAGMENT)
    service = sender * reply + _SERVICE_OF_PORT.take(dport) * request
    service[zero_ports & has_ports] = PORT_ZERO
    protocol = _PROTOCOL_IN_KIND.take(protocol)
    service[protocol == OTHER_PROTOCOL] = _OTHER_PROTOCOL_SERVICE

    shape = _SHAPE_OF_SIZE.take(size)
    shape = np.where(tcp, _TCP_SHAPES.take(shape.astype(np.uint16) << 8 | flags), shape)
    shape[tcp & has_flags & (flags == 0)] = STRAY
    kinds: Kinds = make_kinds(
        protocol.astype(np.int64), end.astype(np.int64), service.astype(np.int64), shape
    )
    return kinds


def _tcp_shape(by_size: int, flags: int) -> int:
    if not flags:
        return BARE_UNFLAGGED if by_size == BARE else by_size
    # A flow's record joins the flags of its packets, so SYN with FIN is ordinary. With URG as well it is not.
    if flags & SYN and flags & FIN and flags & URG:
        return STRAY
    if not flags & ACK:
        return SYN_ONLY if flags & SYN else STRAY
    if by_size > BARE or flags & (PSH | FIN):
        return by_size
    return SYN_ACK if flags & SYN else STRAY if flags & RST else by_size


_TCP_SHAPES = np.array(
    [_tcp_shape(size, flags) for size in range(FULL + 1) for flags in range(256)], np.uint8
)
