"""An event's figures in words, the same on a terminal and on a page. Nothing here is escaped."""

from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo

from ctd_worker.detect.events import Event, Excess, Ingress, Resemblance, SourceAsn, Vector

_PATHS_NAMED = 4
_VECTORS = {
    "syn_flood": "SYN flood",
    "tcp_flood": "TCP flood",
    "udp_flood": "UDP flood",
    "icmp_flood": "ICMP flood",
    "fragments": "Fragment flood",
    "dns_reflection": "DNS reflection",
    "ntp_reflection": "NTP reflection",
    "snmp_reflection": "SNMP reflection",
    "other_reflection": "Reflection",
    "mixed": "Mixed vectors",
    "unknown": "Unknown vector",
}
_ENDINGS = {
    "growth": "taken for legitimate growth",
    "clock_reset": "ended by a reset of the stream's clock",
    "displaced": "displaced by larger incidents",
}
_PROTOCOLS = {
    1: "ICMP",
    2: "IGMP",
    4: "IP-in-IP",
    6: "TCP",
    17: "UDP",
    33: "DCCP",
    41: "IPv6-in-IP",
    44: "IPv6 fragment",
    47: "GRE",
    50: "ESP",
    51: "AH",
    58: "ICMPv6",
    89: "OSPF",
    103: "PIM",
    112: "VRRP",
    115: "L2TP",
    132: "SCTP",
    136: "UDP-Lite",
}


def quantity(value: float, unit: str = "") -> str:
    """Three significant digits with an SI prefix: `1.25 Gbit/s`, or `12.5k` with no unit."""
    value, prefix = float(f"{value:.3g}"), ""
    for larger in "kMGTPE":
        if value < 1000:
            break
        value, prefix = value / 1000, larger
    return f"{value:.3g} {prefix}{unit}" if unit else f"{value:.3g}{prefix}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    """The two largest units: `45 s`, `2 min 5 s`, `3 d 4 h`."""
    if seconds < 59.5:
        return f"{seconds:.2g} s"
    days, rest = divmod(round(seconds), 86_400)
    parts = [(days, "d"), (rest // 3600, "h"), (rest // 60 % 60, "min"), (rest % 60, "s")]
    while not parts[0][0]:
        del parts[0]
    return " ".join(f"{amount} {unit}" for amount, unit in parts[:2] if amount)


def moment(time: str | float, zone: tzinfo = UTC) -> str:
    """Epoch seconds as `2024-05-01 12:00:05` in the zone, or an event's time likewise in UTC."""
    text = time if isinstance(time, str) else datetime.fromtimestamp(round(time, 3), zone).isoformat()
    return text[:19].replace("T", " ")


def zoned(time: float, zone: tzinfo) -> str:
    """With the zone's abbreviation, which tells apart the two hours that end summer time."""
    return f"{moment(time, zone)} {datetime.fromtimestamp(time, zone).tzname()}"


def share(part: float) -> str:
    """A percentage that reads 0% only for none, and 100% only for all."""
    if 0 < part < 0.001:
        return "<0.1%"
    if 0.999 < part < 1:
        return ">99.9%"
    return f"{round(100 * part, 1 if part < 0.01 or part > 0.99 else 0):g}%"


def protocol_name(number: int) -> str:
    return _PROTOCOLS.get(number, f"IP protocol {number}")


def excess(fired: Excess) -> str:
    def amount(value: float) -> str:
        return {
            "packets_per_second": f"{quantity(value)} pkt/s",
            "bits_per_second": quantity(value, "bit/s"),
            "connections_per_second": f"{quantity(value)} connections/s",
            "sources": f"{value:,.0f} sources",
        }[fired.unit]

    traffic = fired.traffic[:1].upper() + fired.traffic[1:]
    return f"{traffic}: {amount(fired.measured)}, over the limit of {amount(fired.limit)}"


def vector_name(vector: Vector) -> str:
    # Records without a protocol have 0 in its place.
    if vector.kind == "unknown" and vector.protocol:
        return f"{protocol_name(vector.protocol)} flood"
    if vector.kind == "other_reflection" and vector.source_port is not None:
        return f"Port {vector.source_port} reflection"
    return _VECTORS.get(vector.kind, vector.kind)


def some_attackers(event: Event, most: int) -> str:
    """The heaviest few, and how many others there are. Forged addresses are not shown."""
    if event.spoofed:
        return f"{event.attacker_count:,} addresses that look spoofed: do not block them one by one"
    named = event.attackers[:most]
    others = event.attacker_count - len(named)
    if not named:
        return "none listed"
    return ", ".join(named) + (f" and {others:,} more" if others > 0 else "")


def ingress(entries: Sequence[Ingress]) -> str:
    """The heaviest few, such as `edge1 Transit A (80%), 192.0.2.1 interface 7 (20%)`."""

    def place(entry: Ingress) -> str:
        interface = f"interface {entry.interface}" if isinstance(entry.interface, int) else entry.interface
        parts = entry.exporter_name or entry.exporter, entry.interface_name or interface
        return " ".join(filter(None, parts)) or "unknown"

    return _some([f"{place(entry)} ({share(entry.share)})" for entry in entries])


def source_asns(entries: Sequence[SourceAsn]) -> str:
    return _some([f"AS{entry.asn} ({share(entry.share)})" for entry in entries])


def dropped(part: float) -> str:
    return f"{share(part)} of the attack, as the routers report it"


def _some(words: Sequence[str]) -> str:
    return ", ".join(words[:_PATHS_NAMED]) + " and others" * (len(words) > _PATHS_NAMED)


def resemblance(earlier: Resemblance) -> str:
    return f"the attack on {earlier.victim}, in which {earlier.similarity:.0%} of these attackers took part"


def doubt(event: Event) -> str:
    """Why the traffic of a doubtful event may be wanted, and how often the like has come."""
    reason = event.doubt or "the traffic may be wanted"
    repeats = f" ({counted(event.recurs, 'like incident')} in the last week)" if event.recurs > 0 else ""
    return reason + repeats


def unusual_ending(event: Event) -> str | None:
    """Why an incident ended, unless it simply fell quiet."""
    if event.ended_by == "false_alarm":
        return "marked as a false alarm"
    if event.ended_by:
        return f"ended by a change of `{event.ended_by}`, and may go on"
    return _ENDINGS.get(event.summary.reason) if event.summary else None
