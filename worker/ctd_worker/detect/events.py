"""The events that are published. Fields may be added, but none is ever renamed or removed."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

Rule = Literal["sources", "packets", "ceiling", "paper"]
Direction = Literal["incoming", "outgoing"]
EndReason = Literal["quiet", "growth", "clock_reset", "displaced"]
ExcessUnit = Literal["packets_per_second", "bits_per_second", "connections_per_second", "sources"]
VectorKind = Literal[
    "syn_flood",
    "tcp_flood",
    "udp_flood",
    "icmp_flood",
    "fragments",
    "dns_reflection",
    "ntp_reflection",
    "snmp_reflection",
    "other_reflection",
    "mixed",
    "unknown",
]

Time = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]
Share = Annotated[float, Meta(ge=0, le=1)]
Span = tuple[int, int]
"""The least and the most, both included."""


class Traffic(Struct, frozen=True):
    """All that the victim receives, legitimate traffic included."""

    packets_per_second: float
    bits_per_second: Annotated[float, Meta(description="0 where records have no byte counts.")]
    sources: Annotated[float, Meta(description="Distinct sources in a step.")]


class Vector(Struct, frozen=True):
    """What the attack is made of. A field is null unless most of the attack's packets share its value."""

    kind: VectorKind
    protocol: Annotated[int | None, Meta(description="IP protocol number.")] = None
    source_port: int | None = None
    destination_port: int | None = None
    tcp_flags: Annotated[int | None, Meta(description="As in the TCP header: 2 is SYN.")] = None
    packet_bytes: Annotated[int | None, Meta(description="Mean size of a packet.")] = None


class SourcePrefix(Struct, frozen=True):
    """A /24 or /48 that attackers are in."""

    prefix: str
    attackers: int
    share: Annotated[Share, Meta(description="Of the packets of the heaviest attackers.")]


class Ingress(Struct, frozen=True):
    """An exporter and an input interface through which the attack enters."""

    exporter: Annotated[str | None, Meta(description="Its address, or the name that its records give.")]
    interface: Annotated[int | str | None, Meta(description="The SNMP index, or the name that records give.")]
    share: Annotated[Share, Meta(description="Of the attack's packets.")]
    exporter_name: Annotated[str | None, Meta(description="From the config file.")] = None
    interface_name: Annotated[str | None, Meta(description="From the config file.")] = None


class SourceAsn(Struct, frozen=True):
    """An autonomous system that holds source addresses of the attack, as the exporters tell it."""

    asn: int
    share: Annotated[Share, Meta(description="Of the attack's packets.")]


class Resemblance(Struct, frozen=True):
    """An earlier incident with the same attackers."""

    id: str
    victim: str
    similarity: Annotated[Share, Meta(description="The share of these attackers that took part in it.")]


class Filter(Struct, frozen=True, kw_only=True):
    """Packets to the victim that belong to the attack. A null key matches anything."""

    protocol: Annotated[int | None, Meta(description="IP protocol number.")] = None
    source_ports: Span | None = None
    destination_ports: Span | None = None
    packet_bytes: Annotated[Span | None, Meta(description="The IP packet's length.")] = None
    tcp_flags_set: Annotated[int | None, Meta(description="All of these bits are set.")] = None
    tcp_flags_clear: Annotated[int | None, Meta(description="None of these bits is set.")] = None
    fragment: Annotated[bool | None, Meta(description="True: only fragments after the first.")] = None
    sources: Annotated[list[str] | None, Meta(description="Any of these CIDR prefixes.")] = None
    attack_share: Annotated[Share, Meta(description="The part of the attack's packets that it matches.")]
    usual_share: Annotated[
        Share, Meta(description="The part of the victim's normal packets that it matches.")
    ]
    safe: Annotated[bool, Meta(description="Discarding these packets leaves the victim's service working.")]
    safe_if_attack: Annotated[
        bool, Meta(description="Only a doubt about its traffic keeps it from being `safe`.")
    ] = False
    reason: Annotated[str, Meta(description="Why it is or is not safe, in words.")] = ""


class Excess(Struct, frozen=True):
    """The measurement that raised the alarm, and the limit that it passed."""

    traffic: Annotated[str, Meta(description="What was measured, such as `UDP from port 53`.")]
    unit: ExcessUnit
    measured: float
    limit: float


class MixEntry(Struct, frozen=True):
    """One kind of traffic that the victim receives, now and before the incident."""

    traffic: Annotated[str, Meta(description="Such as `UDP from port 53, large packets`.")]
    packets_per_second: float
    bits_per_second: float
    usual_packets_per_second: float
    usual_bits_per_second: float


class AttackKind(Struct, frozen=True):
    """One kind of traffic that has been part of the attack."""

    traffic: Annotated[str, Meta(description="As in `mix`.")]
    number: Annotated[int, Meta(ge=0, lt=1 << 20, description="The same, as the detector numbers it.")]
    peak_packets_per_second: float
    packet_bytes: Span


class Summary(Struct, frozen=True):
    """The whole incident."""

    reason: Annotated[EndReason, Meta(description="Why the incident ended.")]
    duration_seconds: Annotated[float, Meta(description="From `began` to the last step under attack.")]
    peak: Traffic
    total_packets: Annotated[int, Meta(description="Received in the steps under attack.")]
    total_bytes: int


class Event(Struct, frozen=True, kw_only=True):
    """The start of an attack on one victim, news of it, or its end."""

    schema: Literal[1] = 1
    id: Annotated[str, Meta(description="One for each incident, and the same on a rerun.")]
    event: Literal["start", "update", "end"]
    time: Annotated[Time, Meta(description="The end of the step that produced the event.")]
    victim: Annotated[str, Meta(description="An address, or a CIDR prefix for carpet bombing.")]
    began: Annotated[Time, Meta(description="The start of the first step under attack.")]
    rule: Annotated[Rule, Meta(description="The rule that opened the incident.")]
    traffic: Annotated[Traffic, Meta(description="In the latest step under attack.")]
    usual: Annotated[Traffic, Meta(description="The victim's average before the incident.")]
    unexplained: Annotated[Share, Meta(description="The share of the victim's fiber outside R's span.")]
    vector: Vector
    spoofed: Annotated[bool, Meta(description="The sources look forged: do not block them one by one.")]
    resembles: Resemblance | None
    source_prefixes: Annotated[list[SourcePrefix], Meta(description="The heaviest, ten at most.")]
    summary: Annotated[Summary | None, Meta(description="Null except in `end`.")]
    attacker_count: Annotated[int, Meta(description="Since the incident began; an estimate past 8,192.")]
    attackers: Annotated[list[str], Meta(description="Addresses, heaviest first, up to `max_attackers`.")]
    filters: Annotated[
        list[Filter], Meta(description="Eight at most, which together match the attack. Empty in `end`.")
    ] = []
    excess: Annotated[Excess | None, Meta(description="Null under the paper's rule.")] = None
    mix: Annotated[
        list[MixEntry], Meta(description="The victim's main kinds of traffic, heaviest first.")
    ] = []
    doubtful: Annotated[bool, Meta(description="The traffic may be wanted.")] = False
    doubt: Annotated[str | None, Meta(description="Why it may be wanted, in words.")] = None
    recurs: Annotated[int, Meta(description="Like incidents of this victim in the last week.")] = 0
    customers: Annotated[
        list[str],
        Meta(description="Whose addresses these are, by the customers file. A carpet may have many."),
    ] = []
    direction: Annotated[
        Direction,
        Meta(description="If `outgoing`, the one attacker is a local host and the victim is remote."),
    ] = "incoming"
    ingress: Annotated[
        list[Ingress], Meta(description="The heaviest first, ten at most. In `end`, of the whole incident.")
    ] = []
    source_asns: Annotated[list[SourceAsn], Meta(description="Likewise.")] = []
    dropped_share: Annotated[
        Share | None,
        Meta(description="Of the attack's packets in its latest step. Null where no exporter says."),
    ] = None
    attack_kinds: Annotated[
        list[AttackKind], Meta(description="Since the incident began, heaviest first.")
    ] = []
    ended_by: Annotated[
        str | None,
        Meta(
            description="In an `end` that the operator brought about: `protect`, `ignore`, `trust`, `floor`, "
            "`ceiling`, `false_alarm` or `outbound`. More values may come."
        ),
    ] = None


def event_schema() -> dict[str, Any]:
    """The JSON Schema of an event."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **msgspec.json.schema(Event)}


def format_time(seconds: float) -> str:
    """Epoch seconds as RFC 3339, with milliseconds only where there are any."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(seconds * 1000))
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")[:-6] + "Z"
