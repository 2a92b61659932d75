"""Naming what an attack is made of."""

from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, ratio, sum_by
from ctd_worker.detect.events import Vector, VectorKind
from ctd_worker.detect.measure.inflow import BYTES, PACKETS, Inflow
from ctd_worker.detect.thresholds import DOMINANT, HOST_SHARE
from ctd_worker.steps import kinds as k
from ctd_worker.steps.keys import Indices
from ctd_worker.steps.rows import unpack_service, unpack_spans

_NAMES: tuple[VectorKind, ...] = get_args(VectorKind)
_REFLECTIONS = [code for code, name in enumerate(_NAMES) if name.endswith("_reflection")]


def describe(inflow: Inflow, rows: Indices) -> Vector:
    """The vector of the attack that these rows make up, weighed by packets."""
    packets, size = inflow.amounts[PACKETS, rows], inflow.amounts[BYTES, rows]
    if not packets.sum():
        return Vector("unknown")
    protocols, sport, _, flags = unpack_service(inflow.rows[rows])
    names = _names(inflow.kinds[rows], sport)
    shares = sum_by(names, packets, len(_NAMES)) / packets.sum()
    fragments, reflection = _NAMES.index("fragments"), max(_REFLECTIONS, key=shares.__getitem__)
    if shares[reflection] > HOST_SHARE * shares[fragments]:
        # Large answers arrive in fragments, and only the first of each has ports.
        shares[reflection], shares[fragments] = shares[reflection] + shares[fragments], 0
        packets, size = packets * (names != fragments), size * (names != fragments)
    protocol = _dominant(protocols, packets)
    least, most = unpack_spans(inflow.rows[rows]).transpose(1, 0, 2)
    source_port, destination_port = (
        _dominant(least[end] * (least[end] == most[end]), packets) if protocol in (k.TCP, k.UDP) else None
        for end in (0, 1)
    )
    return Vector(
        _NAMES[shares.argmax()] if shares.max() >= DOMINANT else "mixed",
        protocol,
        source_port,
        destination_port,
        tcp_flags=_dominant(flags, packets) if protocol == k.TCP else None,
        packet_bytes=round(float(ratio(size.sum(), packets.sum()))) or None,
    )


def _names(kinds: k.Kinds, sport: NDArray[np.uint16]) -> Indices:
    """Each row's place in `_NAMES`."""
    protocol, end, _, shape = k.split_kinds(kinds)
    tcp, udp, reply = protocol == k.TCP, protocol == k.UDP, end == k.FROM_SERVICE
    # Where the exporter gives no flags, a TCP packet without payload is taken for part of a handshake.
    unflagged = shape == k.BARE_UNFLAGGED
    first_match: dict[VectorKind, NDArray[np.bool_]] = {
        "icmp_flood": (protocol == k.ICMP) | (protocol == k.ICMPV6),
        "fragments": (protocol == k.IPV6_FRAGMENT) | (end == k.FRAGMENT),
        "dns_reflection": udp & (sport == 53),
        "ntp_reflection": udp & (sport == 123),
        "snmp_reflection": udp & (sport == 161),
        "other_reflection": (udp & (reply | np.isin(sport, k.HIGH_AMPLIFIER_PORTS)))
        | (reply & (unflagged | (shape == k.SYN_ACK))),
        "syn_flood": unflagged | (shape == k.SYN_ONLY),
        "tcp_flood": tcp,
        "udp_flood": udp,
    }
    return np.select(
        list(first_match.values()), [_NAMES.index(name) for name in first_match], _NAMES.index("unknown")
    )


def _dominant(values: NDArray[Any], packets: Floats) -> int | None:
    """The non-zero value that most packets have, if there is one."""
    totals = np.bincount(values, packets)
    return int(totals.argmax()) or None if totals.max() >= DOMINANT * packets.sum() else None
