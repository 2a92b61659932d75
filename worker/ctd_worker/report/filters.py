"""An event's filters in words and in tcpdump's syntax. Nothing here is escaped."""

from collections.abc import Iterator

from msgspec.structs import replace

from ctd_worker.detect.events import Event, Filter, Span
from ctd_worker.report import wording

_TCP, _UDP = 6, 17
_KEYWORDS = {1: "icmp", _TCP: "tcp", _UDP: "udp", 58: "icmp6"}
_FLAG_NAMES = ("FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR")
_SYN = 0x02
_ONE_PACKET_FLAGS = (_SYN, 0x12, 0x04, 0x14)
"""SYN and RST, with or without ACK. A flow's other flags are a union that no single packet need carry."""
_LONGEST = 65_535
_IPV6_HEADER_BYTES = 40


def in_words(match: Filter) -> str:
    """What a filter matches, such as `UDP from port 53, 512–1,500 bytes`."""
    head = ["packets" if match.protocol is None else wording.protocol_name(match.protocol)]
    for direction, ports in (("from", match.source_ports), ("to", match.destination_ports)):
        if ports:
            least, most = ports
            head.append(f"{direction} port {least}" if least == most else f"{direction} ports {least}–{most}")
    for word, flags in (("with", match.tcp_flags_set), ("without", match.tcp_flags_clear)):
        if names := [name for bit, name in enumerate(_FLAG_NAMES) if (flags or 0) >> bit & 1]:
            head.append(f"{word} {('+' if word == 'with' else '/').join(names)}")
    parts = [" ".join(head)]
    if match.fragment is not None:
        parts.append("later fragments" if match.fragment else "no later fragments")
    if match.packet_bytes:
        parts.append(_lengths(match.packet_bytes))
    if match.sources:
        parts.append(f"from {wording.counted(len(match.sources), 'listed source')}")
    text = ", ".join(parts)
    return f"all {text}" if text == "packets" or text.isalpha() else text


def verdict(match: Filter) -> str:
    if match.safe:
        return "safe to drop"
    return "NOT safe to drop unless this is an attack" if match.safe_if_attack else "NOT safe to drop"


def same_advice(first: list[Filter], second: list[Filter]) -> bool:
    """Whether two lists match the same packets and are as safe, in any order, shares and words."""
    firsts, seconds = (
        [
            replace(each, attack_share=0, usual_share=0, reason="", sources=sorted(each.sources or ()))
            for each in filters
        ]
        for filters in (first, second)
    )
    return all(each in seconds for each in firsts) and all(each in firsts for each in seconds)


def expression(victim: str, match: Filter) -> str:
    """A filter in tcpdump's syntax. It looks behind no IPv6 extension header but that of UDP's fragments."""
    return " and ".join(_terms(victim, match))


def vector_expression(event: Event) -> str:
    """For an event without filters: all packets of the attack's kind, legitimate ones included."""
    vector = event.vector
    if vector.kind == "fragments":
        fragments = "ip6[6] == 44" if ":" in event.victim else "ip[6:2] & 0x3fff != 0"
        return f"{_address('dst', event.victim)} and {fragments}"
    # Exporters put ICMP's type and code where the ports would be.
    source_ports, destination_ports = (
        (port, port) if port is not None and vector.protocol in (_TCP, _UDP) else None
        for port in (vector.source_port, vector.destination_port)
    )
    flags = _SYN if vector.kind == "syn_flood" else vector.tcp_flags
    flags = flags if flags in _ONE_PACKET_FLAGS else None
    match = Filter(
        protocol=vector.protocol,
        source_ports=source_ports,
        destination_ports=destination_ports,
        tcp_flags_set=flags,
        tcp_flags_clear=flags and 0x17 & ~flags,
        attack_share=1,
        usual_share=1,
        safe=False,
    )
    return expression(event.victim, match)


def _lengths(span: Span) -> str:
    least, most = span
    if most >= _LONGEST:
        return f"{least:,} bytes or more"
    if not least:
        return f"up to {most:,} bytes"
    return f"{least:,} bytes" if least == most else f"{least:,}–{most:,} bytes"


def _terms(victim: str, match: Filter) -> Iterator[str]:
    is_ipv6 = ":" in victim
    yield _address("dst", victim)
    if match.protocol is not None:
        yield _KEYWORDS.get(match.protocol, f"proto {match.protocol}")
    if match.source_ports or match.destination_ports:
        yield _ports(match, is_ipv6)
    wanted = match.tcp_flags_set or 0
    if mask := wanted | (match.tcp_flags_clear or 0):
        # libpcap's tcp[] reads IPv4 packets only.
        yield f"{'ip6[53]' if is_ipv6 else 'tcp[13]'} & {mask:#04x} == {wanted:#04x}"
    if match.fragment is not None:
        later = "ip6[6] == 44 and ip6[42:2] & 0xfff8 != 0" if is_ipv6 else "ip[6:2] & 0x1fff != 0"
        yield later if match.fragment else f"not ({later})"
    if match.packet_bytes:
        field, header = ("ip6[4:2]", _IPV6_HEADER_BYTES) if is_ipv6 else ("ip[2:2]", 0)
        least, most = match.packet_bytes
        if least > header:
            yield f"{field} >= {least - header}"
        if most < _LONGEST:
            yield f"{field} <= {most - header}"
    if match.sources:
        yield f"({' or '.join(_address('src', source) for source in match.sources)})"


def _ports(match: Filter, is_ipv6: bool) -> str:
    plain, first_fragment = [], ["ip6[6] == 44", "ip6[42:2] < 8"]
    for side, field, ports in (
        ("src", "ip6[48:2]", match.source_ports),
        ("dst", "ip6[50:2]", match.destination_ports),
    ):
        if ports:
            least, most = ports
            plain.append(f"{side} port {least}" if least == most else f"{side} portrange {least}-{most}")
            first_fragment += (
                [f"{field} == {least}"] if least == most else [f"{field} >= {least}", f"{field} <= {most}"]
            )
    if is_ipv6 and match.protocol == _UDP:
        # libpcap does not look for ports behind a fragment header, and reflected answers come in fragments.
        return f"({' and '.join(plain)} or ({' and '.join(first_fragment)}))"
    return " and ".join(plain)


def _address(side: str, network: str) -> str:
    network = network.removesuffix("/128" if ":" in network else "/32")
    return f"{side} {'net' if '/' in network else 'host'} {network}"
