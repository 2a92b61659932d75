"""The traffic that a victim wants, and which of it a filter would touch. Every doubt counts as a touch."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctd_worker.detect.arrays import Mask, is_in
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import Filter, Span
from ctd_worker.detect.incidents.lengths import usual_lengths
from ctd_worker.detect.incidents.packets import (
    ANY,
    CLIENT_PORTS,
    PacketGroups,
    has_flags_of,
)
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.measure.streams import Spans
from ctd_worker.detect.measure.traits import NO_CLIENT_CHOOSES, PORTS_UNKNOWN, kind_of, port_span
from ctd_worker.detect.routers import as_routers_see
from ctd_worker.steps import kinds as k

LONGEST_HANDSHAKE = 100
"""Bytes: the headers of IPv6 and of TCP with all of its options. A longer SYN carries data."""
SPILL_MARGIN = 2.0
"""An ignored host's part of a carpet is at most this many times the largest part of any other host."""

_LOW_PORTS, _REAL_PORTS = port_span(k.OTHER_LOW_PORT), (1, 0xFFFF)
_ECN = 0xC0
_IN_SESSION = (k.ACK, k.ACK | k.PSH, k.ACK | k.FIN, k.ACK | k.FIN | k.PSH)
_FLAGS_OF_SHAPE = {k.SYN_ONLY: (k.SYN,), k.SYN_ACK: (k.SYN | k.ACK,), k.STRAY: (k.RST, k.RST | k.ACK)}
"""What working TCP stacks send in each shape. Whatever else a kind holds is a scan or an attack."""


@dataclass(frozen=True, slots=True)
class WantedPackets:
    """Packets that a victim may want. They may have any values within these spans."""

    protocol: int
    source_ports: Span = ANY
    destination_ports: Span = ANY
    lengths: Span = ANY
    tcp_flags: tuple[int, ...] = _IN_SESSION
    never_from: frozenset[int] = frozenset()
    never_to: frozenset[int] = frozenset()
    later_fragments: bool = False

    @classmethod
    def of_kind(cls, number: int, lengths: Span) -> "WantedPackets":
        kind = kind_of(number)
        if kind.end == k.FRAGMENT:
            # Most records do not tell a later fragment from a packet between the ports 0.
            return cls(kind.protocol, (0, 0), (0, 0), lengths, later_fragments=True)
        if kind.protocol == k.IPV6_FRAGMENT:
            # The record hides the protocol, and may be that of a first fragment.
            return cls(k.OTHER_PROTOCOL, lengths=lengths, later_fragments=True)
        flags, service = _FLAGS_OF_SHAPE.get(kind.shape, _IN_SESSION), port_span(kind.service)
        # The ports that have kinds of their own are in no other.
        named = frozenset(k.SERVICES) if kind.service == k.OTHER_LOW_PORT else frozenset()
        udp = kind.protocol == k.UDP
        if kind.is_reply:
            return cls(kind.protocol, service, ANY if udp else CLIENT_PORTS, lengths, flags, never_from=named)
        if kind.is_request:
            senders, rare = (CLIENT_PORTS, NO_CLIENT_CHOOSES) if udp else (ANY, frozenset[int]())
            return cls(kind.protocol, senders, service, lengths, flags, never_from=rare, never_to=named)
        unknown = kind.service == PORTS_UNKNOWN
        amplifiers = frozenset(k.HIGH_AMPLIFIER_PORTS if udp and not unknown else ())
        return cls(kind.protocol, service, service, lengths, flags, amplifiers, later_fragments=unknown)

    def is_touched_by(self, rule: Filter) -> bool:
        """`rule` is as routers see it."""
        return (
            self._has_protocol(rule.protocol)
            and (self.later_fragments or not rule.fragment)
            and _meet(rule.packet_bytes, self.lengths)
            and self._has_ports_of(rule)
            and self._has_flags_of(rule)
        )

    def _has_protocol(self, protocol: int | None) -> bool:
        if protocol is None or protocol == self.protocol:
            return True
        return self.protocol == k.OTHER_PROTOCOL and (
            self.later_fragments or protocol not in k.NAMED_PROTOCOLS
        )

    def _has_ports_of(self, rule: Filter) -> bool:
        return not (rule.source_ports or rule.destination_ports) or (
            (self._has_protocol(k.TCP) or self._has_protocol(k.UDP))
            and _meet(rule.source_ports, self.source_ports, self.never_from)
            and _meet(rule.destination_ports, self.destination_ports, self.never_to)
        )

    def _has_flags_of(self, rule: Filter) -> bool:
        if not (rule.tcp_flags_set or rule.tcp_flags_clear):
            return True
        flags = np.array(self.tcp_flags, np.uint8)
        return self.protocol == k.TCP and bool(has_flags_of(rule, np.append(flags, flags | _ECN)).any())


VITAL = (
    WantedPackets(k.TCP, _REAL_PORTS, _REAL_PORTS, (0, LONGEST_HANDSHAKE), tcp_flags=(k.SYN, k.SYN | k.ACK)),
    WantedPackets(k.TCP, source_ports=_LOW_PORTS),
    WantedPackets(k.TCP, CLIENT_PORTS, _LOW_PORTS),
    WantedPackets(k.UDP, (443, 443), CLIENT_PORTS),
    WantedPackets(k.ICMPV6),
    WantedPackets(k.UDP, (53, 53), lengths=(0, k.SIZE_LIMITS[k.MEDIUM])),
    WantedPackets(k.UDP, (123, 123), lengths=(0, k.SIZE_LIMITS[k.BARE])),
)
"""What any host may depend on, though samples seldom show it: handshakes, sessions, DNS and time."""


class Collateral:
    """All that is known of what one victim wants."""

    def __init__(self, sighting: Sighting, usual: UsualMix | None, needs: UsualMix) -> None:
        """`usual` is None if the victim has no known past.

        `needs` is what else it is known to receive, such as at other times of the week.
        """
        self.has_past, self.usual = usual is not None, usual or UsualMix.none()
        self._sighting = sighting
        self._usual, self._needs = self._as_wanted(self.usual), self._as_wanted(needs)

    def usual_touched(self, rule: Filter) -> Mask:
        """For each of the usual kinds."""
        return self._touched(rule, self._usual)

    def touches_needs(self, rule: Filter) -> bool:
        return bool(self._touched(rule, self._needs).any())

    def touches_vital(self, rule: Filter) -> bool:
        return bool(self._touched(rule, list(VITAL)).any())

    def touches_unwatched(self, rule: Filter) -> bool:
        """Whether it matches what a trusted source sends now, or what an ignored host receives."""
        return bool(self._unwatched.matched(rule).any())

    def lengths_touched(self, rule: Filter) -> list[Span]:
        """The lengths of all the kinds that the filter touches."""
        wanted = [*self._usual, *self._needs, *VITAL]
        return [each.lengths for each, hit in zip(wanted, self._touched(rule, wanted), strict=True) if hit]

    def _touched(self, rule: Filter, wanted: list[WantedPackets]) -> Mask:
        seen = as_routers_see(rule, not self._sighting.victim.is_ipv4)
        return np.array([each.is_touched_by(seen) for each in wanted], bool)

    def _as_wanted(self, mix: UsualMix) -> list[WantedPackets]:
        if not len(mix.kinds):
            return []
        received, attackers = self._sighting.received, self._sighting.attackers
        others = received.where(~is_in(received.places, attackers.places))
        least, most = usual_lengths(mix, received, others)
        lengths = zip(least.tolist(), most.tolist(), strict=True)
        return list(map(WantedPackets.of_kind, mix.kinds.tolist(), lengths))

    @cached_property
    def _unwatched(self) -> PacketGroups:
        """Without the part of a carpet that falls on ignored hosts, which do not want it either."""
        streams, attackers = self._sighting.unwatched, self._sighting.attackers
        like_the_attack = streams.kind.unsolicited & is_in(streams.kind.number, attackers.kind.number)
        heaviest = attackers.host_totals(attackers.samples).max(initial=0)
        spill = (
            like_the_attack
            & ~is_in(streams.hosts, self._sighting.received.hosts)
            & (streams.host_totals(streams.samples * like_the_attack) <= SPILL_MARGIN * heaviest)
        )
        groups = PacketGroups.of_streams(streams.where(~spill))
        # One step's samples do not show all the lengths of a tunnel or a session.
        telling = (groups.kind.is_reply | groups.kind.unsolicited) & ~groups.kind.is_later_fragment
        return replace(groups, lengths=Spans(*np.where(telling, groups.lengths, np.array(ANY)[:, None])))


def _meet(asked: Span | None, possible: Span, but: frozenset[int] = frozenset()) -> bool:
    """Whether the spans have a value in common. Asking for just one of the values in `but` gives none."""
    least, most = asked or ANY
    return least <= possible[1] and possible[0] <= most and not (least == most and least in but)
