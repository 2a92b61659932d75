"""The filters that could match one sort of attacking packets, before anything is known of their harm."""

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats
from ctd_worker.detect.events import Filter, Span
from ctd_worker.detect.incidents.packets import CLIENT_PORTS, TYPICAL_FLAGS, PacketGroups
from ctd_worker.detect.measure.streams import Spans, Streams
from ctd_worker.detect.measure.traits import PORTS_UNKNOWN, TrafficKind, kind_of, port_span
from ctd_worker.detect.networks import Network
from ctd_worker.steps import kinds as k

MOST_SOURCES = 64

ONE_PORT_SHARE = 0.9
"""A filter names a port that this share of the packets has."""
FEWEST_REFLECTORS = 3
"""Fewer senders may share a source port by chance. So many share one only if they are reflectors."""
STRAY_SIZES = 0.02
"""This share of the smallest packets, and of the largest, is left out of a range of sizes."""
SIZE_MARGIN = 0.25
"""A range of sizes is widened by this share at each end, for the sizes that were not sampled."""
MOST_UNSEEN_SENDERS = 0.1
"""A list of sources is made only if those that are not on it yet send less than this share."""

_HANDSHAKE_FLAGS = {k.SYN_ONLY: (k.SYN, k.ACK), k.SYN_ACK: (k.SYN | k.ACK, 0)}
"""The flags that are set, and those that are clear."""


def candidates_for(streams: Streams, *, forged: bool) -> list[Filter]:
    """The one that an attacker evades least easily comes first."""
    kind = kind_of(int(streams.kind.number[streams.packets.argmax()]))
    plain = _with_flags(_by_ports(streams, kind), streams, kind)
    has_ports = kind.protocol in (k.TCP, k.UDP) and kind.end != k.FRAGMENT
    candidates = [] if has_ports and kind.shape not in TYPICAL_FLAGS else [plain]
    candidates += [replace(plain, packet_bytes=sizes) for sizes in _ranges_of_size(streams, kind)]
    # An attacker changes reflectors from minute to minute, so a list of them is soon out of date.
    if not forged and not kind.is_reply and (sources := _all_sources(streams)):
        candidates.append(replace(plain, sources=sources))
    return candidates or [plain]


def _by_ports(streams: Streams, kind: TrafficKind) -> Filter:
    rule = Filter(protocol=kind.protocol or None, attack_share=0.0, usual_share=0.0, safe=False)
    if (streams.kind.end != kind.end).any() or (streams.kind.service != kind.service).any():
        return rule  # The remains of several sorts share only their protocol.
    if kind.end == k.FRAGMENT:
        return replace(rule, fragment=True)
    if kind.protocol not in (k.TCP, k.UDP) or kind.service == PORTS_UNKNOWN:
        return rule
    many_senders = len(np.unique(streams.source_keys)) >= FEWEST_REFLECTORS
    source_port = _one_port(streams.source_ports, streams.packets) if many_senders else None
    if kind.is_reply:
        return replace(rule, source_ports=source_port or port_span(kind.service))
    return replace(
        rule,
        source_ports=source_port or (None if kind.is_request else CLIENT_PORTS),
        destination_ports=_one_port(streams.destination_ports, streams.packets) or port_span(kind.service),
    )


def _with_flags(rule: Filter, streams: Streams, kind: TrafficKind) -> Filter:
    flags = streams.tcp_flags
    if kind.protocol != k.TCP or not flags.all():
        return rule
    if kind.shape == k.STRAY:
        needed, barred = (
            int(np.bitwise_and.reduce(flags)),
            ~int(np.bitwise_or.reduce(flags)) & (k.SYN | k.ACK),
        )
    else:
        needed, barred = _HANDSHAKE_FLAGS.get(kind.shape, (k.ACK, 0))
    return replace(rule, tcp_flags_set=needed or None, tcp_flags_clear=barred or None)


def _ranges_of_size(streams: Streams, kind: TrafficKind) -> list[Span]:
    sizes, packets, ranges = PacketGroups.of_streams(streams).sizes, streams.packets, []
    if not sizes.least.all() or kind.shape in _HANDSHAKE_FLAGS:
        return []
    least, most = (
        _quantile(sizes.least, packets, STRAY_SIZES),
        _quantile(sizes.most, packets, 1 - STRAY_SIZES),
    )
    if kind.is_reply and least > k.SIZE_LIMITS[k.BARE]:
        class_below = min(int(np.searchsorted(k.SIZE_LIMITS, least)) - 1, k.MEDIUM)
        ranges.append((k.SIZE_LIMITS[class_below] + 1, 0xFFFF))
    margin = round(SIZE_MARGIN * (most - least))
    # A record of many packets gives only their mean size, which shows nothing unless it is a whole number.
    averaged = (streams.lasted > 0) & (bool(margin) | ~streams.one_size)
    if packets[averaged].sum() > packets.sum() / 2:
        return [*ranges, (least // 2, 0xFFFF)]
    return [*ranges, (max(least - margin, 0), min(most + margin, 0xFFFF))]


def _all_sources(streams: Streams) -> list[str] | None:
    """The senders as prefixes, if they are few and nearly all of them have been seen."""
    senders, sender_of_stream = np.unique(streams.source_keys, return_inverse=True)
    samples = np.bincount(sender_of_stream, streams.samples * np.maximum(streams.lasted, 1))
    # Senders that were sampled just once stand for about as much traffic again from senders not yet seen.
    if len(senders) > MOST_SOURCES or np.count_nonzero(samples < 2) >= MOST_UNSEEN_SENDERS * samples.sum():
        return None
    return [Network.host(address).as_prefix() for address in np.unique(streams.sources, axis=0)]


def _one_port(ports: Spans, packets: Floats) -> Span | None:
    totals = np.bincount(ports.least, packets * (ports.least == ports.most))
    return (int(totals.argmax()),) * 2 if totals.max() >= ONE_PORT_SHARE * packets.sum() else None


def _quantile(values: NDArray[np.int64], weights: Floats, share: float) -> int:
    return int(np.quantile(values, share, weights=weights, method="inverted_cdf"))
