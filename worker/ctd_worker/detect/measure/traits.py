"""What each kind of traffic is like, and what to call it."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Mask, is_in
from ctd_worker.steps import kinds as k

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
    k.OTHER_PROTOCOL: "uncommon protocols",
}

_SESSION, _MAYBE_SESSION, _UNSOLICITED, _REPLY, _REQUEST = 1, 2, 4, 8, 16
_DNS, _HTTP, _HTTPS = 53, 80, 443
_STREAMING_PORTS = (_HTTP, _HTTPS, 1194, 3389, 3478, 4500, 27015)
"""These can reflect, but their clients also receive real streams from them."""
NO_CLIENT_CHOOSES = frozenset(k.HIGH_AMPLIFIER_PORTS) - frozenset(_STREAMING_PORTS)
"""A client draws one of these source ports for one request in thousands, and then tries another."""
_SHAPE_NAMES = {k.SYN_ONLY: "SYN", k.SYN_ACK: "SYN-ACK", k.STRAY: "resets or odd flags"}
FLAG_SHAPES = tuple(_SHAPE_NAMES)
"""The shapes that tell TCP flags, and no size."""


@dataclass(frozen=True, slots=True)
class TrafficKind:
    """One kind of traffic. `steps.kinds` has the values of its first five fields."""

    number: int
    protocol: int
    end: int
    service: int
    shape: int
    in_session: bool
    """It needs a handshake, as TCP data and QUIC downloads do, so much of it is as a rule a transfer."""
    may_be_in_session: bool
    """The records do not show whether it does: QUIC requests, and small TCP packets without flags."""
    unsolicited: bool
    """No host asks for much of it: large answers of services that reflect, fragments, ICMP, half-open TCP."""
    is_reply: bool
    """It comes from a service's port."""
    is_request: bool
    """It goes to a service's port."""

    @property
    def needs_no_handshake(self) -> bool:
        return not (self.in_session or self.may_be_in_session)

    @property
    def name(self) -> str:
        """Such as `UDP from port 53, over 1024 bytes`."""
        name = PROTOCOL_NAMES.get(self.protocol, f"protocol {self.protocol}")
        if self.end == k.FRAGMENT:
            name += " fragments"
        elif self.service == k.PORT_ZERO:
            name += " from port 0 to port 0"
        elif self.end != k.NO_SERVICE:
            port = "a low port" if self.service == k.OTHER_LOW_PORT else f"port {k.SERVICES[self.service]}"
            name += f" {'to' if self.end == k.TO_SERVICE else 'from'} {port}"
        return name if self.shape == k.NO_SIZE else f"{name}, {_name_of_shape(self.shape)}"


@cache
def kind_of(number: int) -> TrafficKind:
    traits = int(_TRAITS_BY_KIND[number])
    flags = (bool(traits & bit) for bit in (_SESSION, _MAYBE_SESSION, _UNSOLICITED, _REPLY, _REQUEST))
    return TrafficKind(number, *k.split_kinds(number), *flags)


class KindColumns:
    """The fields of `TrafficKind` for many kinds at once, each as an array."""

    def __init__(self, numbers: k.Kinds) -> None:
        self.number = numbers

    @cached_property
    def _parts(self) -> k.KindParts:
        return k.split_kinds(self.number)

    @cached_property
    def _traits(self) -> NDArray[np.uint8]:
        return _TRAITS_BY_KIND.take(self.number)

    @property
    def protocol(self) -> NDArray[np.int64]:
        return np.asarray(self._parts.protocol)

    @property
    def end(self) -> NDArray[np.int64]:
        return np.asarray(self._parts.end)

    @property
    def service(self) -> NDArray[np.int64]:
        return np.asarray(self._parts.service)

    @property
    def shape(self) -> NDArray[np.int64]:
        return np.asarray(self._parts.shape)

    @property
    def is_later_fragment(self) -> Mask:
        later: Mask = (self.end == k.FRAGMENT) | (self.protocol == k.IPV6_FRAGMENT)
        return later

    @property
    def without_shape(self) -> k.Kinds:
        return self.number - self.shape

    @property
    def sort(self) -> k.Kinds:
        """The kind without its class of size."""
        return np.where(is_in(self.shape, FLAG_SHAPES), self.number, self.without_shape)

    @property
    def in_session(self) -> Mask:
        return self._traits & _SESSION > 0

    @property
    def may_be_in_session(self) -> Mask:
        return self._traits & _MAYBE_SESSION > 0

    @property
    def needs_no_handshake(self) -> Mask:
        neither: Mask = self._traits & (_SESSION | _MAYBE_SESSION) == 0
        return neither

    @property
    def unsolicited(self) -> Mask:
        return self._traits & _UNSOLICITED > 0

    @property
    def is_reply(self) -> Mask:
        return self._traits & _REPLY > 0

    @property
    def is_request(self) -> Mask:
        return self._traits & _REQUEST > 0


def port_span(service: int) -> tuple[int, int]:
    """The least and the greatest port that a service number stands for."""
    if service == PORTS_UNKNOWN:
        return 0, 0xFFFF
    if service == k.OTHER_LOW_PORT:
        return 1, k.FIRST_CLIENT_PORT - 1
    if service >= len(k.SERVICES):
        return 0, 0
    return (k.SERVICES[service],) * 2 if service else (k.FIRST_CLIENT_PORT, 0xFFFF)


def _name_of_shape(shape: int) -> str:
    if shape in _SHAPE_NAMES:
        return _SHAPE_NAMES[shape]
    if shape == k.FULL:
        return f"over {k.SIZE_LIMITS[k.LARGE]} bytes"
    if shape in (k.BARE, k.BARE_UNFLAGGED):
        return f"up to {k.SIZE_LIMITS[k.BARE]} bytes"
    return f"{k.SIZE_LIMITS[shape - 1] + 1} to {k.SIZE_LIMITS[shape]} bytes"


def _work_out_traits(kinds: k.Kinds) -> NDArray[np.uint8]:
    protocol, end, service, shape = k.split_kinds(kinds)
    port = np.pad(k.SERVICES, (0, 64))[service]
    tcp, udp = protocol == k.TCP, protocol == k.UDP
    reply, request = end == k.FROM_SERVICE, end == k.TO_SERVICE
    half_open = np.isin(shape, FLAG_SHAPES)
    largest_ordinary_answer = np.where(port == _DNS, k.MEDIUM, k.BARE)
    reflected = udp & reply & ~np.isin(port, _STREAMING_PORTS) & (shape > largest_ordinary_answer)
    icmp_or_fragment = (end == k.FRAGMENT) | np.isin(protocol, (k.ICMP, k.ICMPV6, k.IPV6_FRAGMENT))
    unsolicited = half_open | reflected | icmp_or_fragment | (service == k.PORT_ZERO)
    download = (udp & reply & (port == _HTTPS)) | ((service == PORTS_UNKNOWN) & (shape == k.FULL))
    maybe = ((shape == k.BARE_UNFLAGGED) | (udp & request & (port == _HTTPS))) & ~unsolicited
    session = (tcp | download) & ~maybe & ~unsolicited
    bits = _SESSION * session + _MAYBE_SESSION * maybe + _UNSOLICITED * unsolicited
    return np.asarray(bits + _REPLY * reply + _REQUEST * request, np.uint8)


def _tabulate_traits() -> NDArray[np.uint8]:
    """The traits of every kind. All protocols but a few are alike, so those are worked out once."""
    distinct, another = (0, k.TCP, k.UDP, k.ICMP, k.ICMPV6, k.IPV6_FRAGMENT), 255
    kinds_of_one = np.arange(k.make_kinds(1, 0, 0, 0))
    traits = {
        each: _work_out_traits(k.make_kinds(each, 0, 0, 0) + kinds_of_one) for each in (*distinct, another)
    }
    return np.concatenate([traits.get(protocol, traits[another]) for protocol in range(256)])


_TRAITS_BY_KIND = _tabulate_traits()
