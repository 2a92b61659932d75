"""What each kind of traffic is like, and what to call it."""

import numpy as np
from numpy.typing import NDArray

from ctd_worker.steps import kinds as k

SESSION, MAYBE_SESSION, UNSOLICITED, REPLY, REQUEST = 1, 2, 4, 8, 16
"""Bits of a trait. A session needs a handshake, so that much of it is as a rule a transfer. Records may
not show whether packets are in one. Nobody receives much unsolicited traffic: large answers of services
that reflect, fragments, ICMP and half-open TCP. Replies come from a service, and requests go to one."""
PORTS_UNKNOWN = 63
"""The service number of all traffic in a step whose records have no ports."""
PROTOCOL_NAMES = {
    0: "IP",
    k.ICMP: "ICMP",
    k.TCP: "TCP",
    k.UDP: "UDP",
    47: "GRE",
    50: "ESP",
    k.ICMPV6: "ICMPv6",
}

_DNS, _HTTPS = 53, 443
_STREAMING_PORTS = (_HTTPS, 1194, 3389, 3478, 4500, 27015)
"""These can reflect, but their clients also receive real streams from them."""
_SHAPE_NAMES = {k.SYN_ONLY: "SYN", k.SYN_ACK: "SYN-ACK", k.STRAY: "resets or odd flags"}
_PROTOCOLS = (0, k.TCP, k.UDP, k.ICMP, k.ICMPV6, k.IPV6_FRAGMENT, 255)
_PER_PROTOCOL = k.make_kinds(1, 0, 0, 0)


def traits_of(kinds: k.Kinds) -> NDArray[np.uint8]:
    return _TRAITS_BY_KIND.take(kinds)


def port_span(service: int) -> tuple[int, int]:
    if service in (k.OTHER_LOW_PORT, PORTS_UNKNOWN):
        return (1, k.FIRST_CLIENT_PORT - 1) if service == k.OTHER_LOW_PORT else (0, 0xFFFF)
    return (k.SERVICES[service],) * 2 if service else (k.FIRST_CLIENT_PORT, 0xFFFF)


def name_of(kind: int) -> str:
    """Such as `UDP from port 53, over 1024 bytes`."""
    protocol, end, service, shape = k.split_kinds(kind)
    name = PROTOCOL_NAMES.get(protocol, f"protocol {protocol}") + " fragments" * (end == k.FRAGMENT)
    if end in (k.TO_SERVICE, k.FROM_SERVICE):
        port = "a low port" if service == k.OTHER_LOW_PORT else f"port {k.SERVICES[service]}"
        name += f" {'to' if end == k.TO_SERVICE else 'from'} {port}"
    if shape in _SHAPE_NAMES or shape == k.NO_SIZE:
        return f"{name}, {_SHAPE_NAMES[shape]}" if shape else name
    if shape == k.FULL:
        return f"{name}, over {k.SIZE_LIMITS[k.LARGE]} bytes"
    if shape in (k.BARE, k.BARE_UNFLAGGED):
        return f"{name}, up to {k.SIZE_LIMITS[k.BARE]} bytes"
    return f"{name}, {k.SIZE_LIMITS[shape - 1] + 1} to {k.SIZE_LIMITS[shape]} bytes"


def _traits(kinds: k.Kinds) -> NDArray[np.uint8]:
    protocol, end, service, shape = k.split_kinds(kinds)
    port = np.pad(k.SERVICES, (0, 64))[service]
    tcp, udp, reply = protocol == k.TCP, protocol == k.UDP, end == k.FROM_SERVICE
    half_open = np.isin(shape, list(_SHAPE_NAMES))
    reflected = (
        udp & reply & ~np.isin(port, _STREAMING_PORTS) & (shape > np.where(port == _DNS, k.MEDIUM, k.BARE))
    )
    unsolicited = (
        half_open | reflected | (end == k.FRAGMENT) | np.isin(protocol, (k.ICMP, k.ICMPV6, k.IPV6_FRAGMENT))
    )
    download = (udp & reply & (port == _HTTPS)) | ((service == PORTS_UNKNOWN) & (shape == k.FULL))
    maybe = (shape == k.BARE_UNFLAGGED) | (udp & (end == k.TO_SERVICE) & (port == _HTTPS))
    session = (tcp | download) & ~maybe & ~unsolicited
    bits = SESSION * session + MAYBE_SESSION * (maybe & ~unsolicited) + UNSOLICITED * unsolicited
    return np.asarray(bits + REPLY * reply + REQUEST * (end == k.TO_SERVICE), np.uint8)


_TRAITS = _traits(np.array(_PROTOCOLS)[:, None] * _PER_PROTOCOL + np.arange(_PER_PROTOCOL))
_TRAITS_BY_KIND = _TRAITS[
    [_PROTOCOLS.index(each) if each in _PROTOCOLS else -1 for each in range(256)]
].ravel()
