"""Naming what an attack is made of."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, is_in, share_of
from ctd_worker.detect.events import Vector, VectorKind
from ctd_worker.detect.incidents.packets import protocols_of
from ctd_worker.detect.measure.streams import Spans, Streams
from ctd_worker.steps import kinds as k

NAMING_SHARE = 0.7
"""A kind, a protocol, a port or flags are named if this share of the attack's packets has them."""
ANSWERS_FOR_EACH_FRAGMENT = 0.15
"""Fragments are counted with a reflection that has at least this many packets for each of them."""

_REFLECTIONS: tuple[VectorKind, ...] = (
    "dns_reflection",
    "ntp_reflection",
    "snmp_reflection",
    "other_reflection",
)


def describe(attackers: Streams) -> Vector:
    """The vector of the attack that these streams make up, weighed by packets."""
    packets, sizes = attackers.packets, attackers.amounts.bytes
    if not packets.sum():
        return Vector("unknown")
    sorted_streams = _sort_by_vector(attackers)
    shares = {name: packets[streams].sum() / packets.sum() for name, streams in sorted_streams.items()}
    reflection = max(_REFLECTIONS, key=shares.__getitem__)
    if shares[reflection] > ANSWERS_FOR_EACH_FRAGMENT * shares["fragments"]:
        # Large answers arrive in fragments, and only the first of each has ports.
        shares[reflection] += shares.pop("fragments")
        packets, sizes = packets * ~sorted_streams["fragments"], sizes * ~sorted_streams["fragments"]
    main = max(shares, key=shares.__getitem__)
    protocol = _the_dominant(protocols_of(attackers), packets)
    has_ports = protocol in (k.TCP, k.UDP)
    return Vector(
        kind=main if shares[main] >= NAMING_SHARE else "mixed",
        protocol=protocol,
        source_port=_the_dominant(attackers.source_ports, packets) if has_ports else None,
        destination_port=_the_dominant(attackers.destination_ports, packets) if has_ports else None,
        tcp_flags=_dominant(attackers.tcp_flags, packets) if protocol == k.TCP else None,
        packet_bytes=round(share_of(sizes.sum(), packets.sum())) or None,
    )


def _sort_by_vector(streams: Streams) -> dict[VectorKind, Mask]:
    """Each stream is marked under the first name that fits it."""
    kind, port = streams.kind, streams.main_source_port
    tcp, udp = kind.protocol == k.TCP, kind.protocol == k.UDP
    # Where the exporter gives no flags, a TCP packet without payload is taken for part of a handshake.
    unflagged = kind.shape == k.BARE_UNFLAGGED
    reflected_udp = udp & (kind.is_reply | is_in(port, k.HIGH_AMPLIFIER_PORTS))
    fitting: dict[VectorKind, Mask] = {
        "icmp_flood": (kind.protocol == k.ICMP) | (kind.protocol == k.ICMPV6),
        "fragments": kind.is_later_fragment,
        "dns_reflection": udp & (port == 53),
        "ntp_reflection": udp & (port == 123),
        "snmp_reflection": udp & (port == 161),
        "other_reflection": reflected_udp | (kind.is_reply & (unflagged | (kind.shape == k.SYN_ACK))),
        "syn_flood": unflagged | (kind.shape == k.SYN_ONLY),
        "tcp_flood": tcp,
        "udp_flood": udp,
        "unknown": np.ones(len(streams), bool),
    }
    named = np.zeros(len(streams), bool)
    for name, fits in fitting.items():
        fitting[name], named = fits & ~named, named | fits
    return fitting


def _the_dominant(spans: Spans, packets: Floats) -> int | None:
    return _dominant(spans.least * (spans.least == spans.most), packets)


def _dominant(values: NDArray[Any], packets: Floats) -> int | None:
    """The non-zero value that most packets have, if there is one."""
    totals = np.bincount(values, packets)
    return int(totals.argmax()) or None if totals.max() >= NAMING_SHARE * packets.sum() else None
