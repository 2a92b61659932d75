"""Routes in ExaBGP's syntax. They are spelled from parsed prefixes and checked numbers alone."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

import msgspec

from ctd_worker.detect.events import Filter, Span
from ctd_worker.detect.routers import as_routers_see
from ctd_worker.kafka.actions.records import Measure
from ctd_worker.report.filters import in_words
from ctd_worker.report.wording import quantity
from ctd_worker.respond.networks import Prefix, name_of, parse_prefix

MARK = "4200000000:1:"
"""Every route has a large community of this private AS, which ends in the route's tag.

It tells our routes from all others that ExaBGP holds, in whatever words ExaBGP lists them.
"""

_TCP, _UDP = 6, 17
_PROTOCOLS = {1: "icmp", _TCP: "tcp", _UDP: "udp"}
_TCP_FLAGS = ("fin", "syn", "rst", "push", "ack", "urgent", "ece", "cwr")
_USUAL_MTU = 1500
_HEADER_BYTES = {4: 20, 6: 40}
_WIDEST_CUT_OFF = {4: 16, 6: 32}
"""A local host is not cut off from all of a prefix that is shorter than this."""


@dataclass(frozen=True, slots=True)
class BgpRoute:
    action: Measure
    match: str
    """Which packets it applies to. Announcing the same match again replaces the route."""
    then: str
    local: Prefix = field(compare=False)
    """Our addresses that it bears on: the destination, or the source of an outgoing attack."""
    wording: str = field(compare=False)
    """What it does, with braces in place of `local`."""

    @property
    def tag(self) -> int:
        return zlib.crc32(self.match.encode())

    @property
    def is_flowspec(self) -> bool:
        return self.action in ("discard", "rate_limit")

    @property
    def family(self) -> str:
        """As ExaBGP names it."""
        return f"ipv{self.local.version} {'flow' if self.is_flowspec else 'unicast'}"

    @property
    def words(self) -> str:
        return self.wording.format(name_of(self.local))

    def narrowed(self, part: Prefix) -> "BgpRoute":
        """The same flowspec rule, for a part of its destination."""
        match = self.match.replace(f"destination {self.local};", f"destination {part};")
        return replace(self, match=match, local=part)

    def __str__(self) -> str:
        """What follows `announce` or `withdraw`."""
        mark = f"large-community [ {MARK}{self.tag} ]"
        if not self.is_flowspec:
            return f"route {self.match} {self.then} {mark}"
        return f"flow route {{ match {{ {self.match} }} then {{ {self.then}; {mark}; }} }}"


class FlowMatch(NamedTuple):
    """The fields are those of a BgpRoute."""

    match: str
    local: Prefix
    wording: str


def discard(flow: FlowMatch) -> BgpRoute:
    return BgpRoute("discard", flow.match, "discard", flow.local, f"discard {flow.wording}")


def rate_limit(flow: FlowMatch, bits_per_second: float) -> BgpRoute:
    wording = f"limit {flow.wording}, to {quantity(bits_per_second, 'bit/s')}"
    return BgpRoute("rate_limit", flow.match, f"rate-limit {int(bits_per_second / 8)}", flow.local, wording)


def reroute(
    action: Measure, prefix: Prefix, next_hop: IPv4Address | IPv6Address, communities: Iterable[str]
) -> BgpRoute:
    """A `blackhole`, or a route that is to `divert`."""
    then = f"next-hop {next_hop} community [ {' '.join(communities)} ]"
    return BgpRoute(action, str(prefix), then, prefix, f"{action} {{}}")


def flow_matches(destination: Prefix, packets: Filter) -> list[FlowMatch]:
    """The flowspec matches of a filter: one for each source, since a rule can name only one.

    Raises ValueError for a filter that is out of range, or that matches every packet or none.
    """
    terms, words = _spelled(packets, destination.version)
    sources: list[Prefix | None] = [None]
    if packets.sources is not None:
        parsed = map(parse_prefix, packets.sources)
        sources = [each if each.prefixlen else None for each in parsed if each.version == destination.version]
    if None in sources and not _spares_some_packets(packets, destination.version):
        raise ValueError("it matches every packet, as only a blackhole may")
    return [
        FlowMatch(
            _joined([f"destination {destination}", *([f"source {each}"] if each else []), *terms]),
            destination,
            f"{words}{f' from {name_of(each)}' if each else ''} to {{}}",
        )
        for each in sources
    ]


def outgoing_match(host: Prefix, remote: Prefix, packets: Filter) -> FlowMatch:
    """Its source is the host, whatever the filter lists. Raises ValueError as `flow_matches` does."""
    terms, words = _spelled(packets, host.version)
    if remote.prefixlen < _WIDEST_CUT_OFF[host.version] and not _spares_some_packets(packets, host.version):
        raise ValueError("it matches every packet to much of the internet")
    places = [*([f"destination {remote}"] if remote.prefixlen else []), f"source {host}"]
    towards = name_of(remote) if remote.prefixlen else "any address"
    return FlowMatch(_joined([*places, *terms]), host, f"{words} from {{}} to {towards}")


def _spelled(packets: Filter, ip_version: int) -> tuple[list[str], str]:
    """All but its addresses, as ExaBGP's terms and in words."""
    packets = as_routers_see(packets, ip_version == 6)
    terms = _packet_terms(packets, ip_version)
    _refuse_contradictions(packets)
    return terms, in_words(msgspec.structs.replace(packets, sources=None))


def _joined(terms: list[str]) -> str:
    return " ".join(f"{term};" for term in terms)


def _refuse_contradictions(packets: Filter) -> None:
    """By RFC 8955 such a rule matches nothing. A router that skipped one of its keys would drop too much."""
    has_ports = packets.source_ports or packets.destination_ports
    has_flags = packets.tcp_flags_set or packets.tcp_flags_clear
    if (packets.tcp_flags_set or 0) & (packets.tcp_flags_clear or 0):
        raise ValueError("it needs a TCP flag to be both set and clear")
    if packets.fragment and (has_ports or has_flags):
        raise ValueError("a later fragment has no ports and no TCP flags")
    if has_ports and packets.protocol not in (None, _TCP, _UDP):
        raise ValueError(f"flowspec matches no ports in protocol {packets.protocol}")
    if has_flags and packets.protocol not in (None, _TCP):
        raise ValueError(f"protocol {packets.protocol} has no TCP flags")


def _spares_some_packets(packets: Filter, ip_version: int) -> bool:
    """Later fragments do not count, as they are of no use without the first. Nor do jumbo packets."""
    packets = as_routers_see(packets, ip_version == 6)
    shortest, longest = packets.packet_bytes or (0, _USUAL_MTU)
    return (
        packets.protocol is not None
        or bool(packets.source_ports or packets.destination_ports)
        or bool(packets.tcp_flags_set or packets.tcp_flags_clear or packets.fragment)
        or shortest > _HEADER_BYTES[ip_version]
        or longest < _USUAL_MTU
    )


def _packet_terms(packets: Filter, ip_version: int) -> list[str]:
    protocol, fragment = packets.protocol, packets.fragment
    terms = []
    if protocol is not None:
        if not 0 <= protocol <= 255:
            raise ValueError(f"there is no protocol {protocol}")
        terms.append(
            f"{'protocol' if ip_version == 4 else 'next-header'} {_PROTOCOLS.get(protocol, protocol)}"
        )
    ports = {"source-port": packets.source_ports, "destination-port": packets.destination_ports}
    for name, span in ports.items():
        if span is not None:
            terms.append(f"{name} {_span(span)}")
    if packets.packet_bytes is not None:
        terms.append(f"packet-length {_span(packets.packet_bytes)}")
    if flags := _flags("=", packets.tcp_flags_set) + _flags("!", packets.tcp_flags_clear):
        terms.append(f"tcp-flags [ {'&'.join(flags)} ]")
    if fragment is not None:
        terms.append(f"fragment [ {'' if fragment else '!'}is-fragment ]")
    return terms


def _span(span: Span) -> str:
    least, most = span
    if not 0 <= least <= most <= 65535:
        raise ValueError(f"{least} to {most} is no range of ports or lengths")
    return f"={least}" if least == most else f"[ >={least}&<={most} ]"


def _flags(operator: str, mask: int | None) -> list[str]:
    if not 0 <= (mask or 0) <= 255:
        raise ValueError(f"{mask} is no set of TCP flags")
    return [operator + name for bit, name in enumerate(_TCP_FLAGS) if (mask or 0) >> bit & 1]
