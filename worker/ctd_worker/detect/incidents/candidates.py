"""The filters that could match one sort of attacking packets, before anything is known of their harm."""

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, unique
from ctd_worker.detect.events import Filter, Span
from ctd_worker.detect.incidents.collateral import LONGEST_HANDSHAKE
from ctd_worker.detect.incidents.lengths import MTU, RecordedSizes
from ctd_worker.detect.incidents.packets import (
    CLIENT_PORTS,
    NEARLY_ALL,
    PORT_ZERO,
    protocols_of,
    the_one,
)
from ctd_worker.detect.measure.streams import Spans, Streams
from ctd_worker.detect.measure.traits import FLAG_SHAPES, PORTS_UNKNOWN, TrafficKind, kind_of, port_span
from ctd_worker.detect.networks import Network
from ctd_worker.flows.records import MAX_SIZE
from ctd_worker.steps import kinds as k
from ctd_worker.steps.keys import distinct

MOST_SOURCES = 64

FEWEST_REFLECTORS = 3
"""Fewer senders may share a source port by chance. So many share one only if they are reflectors."""
STRAY_SIZES = 0.02
"""This share of the smallest packets, and of the largest, is left out of a range of lengths."""
SIZE_MARGIN = 0.25
"""A range of lengths is widened by this share at each end, for the sizes that were not sampled."""
MOST_UNSEEN_SENDERS = 0.1
"""A list of sources is made only if those that are not on it yet send less than this share."""

_HANDSHAKE_FLAGS = {k.SYN_ONLY: (k.SYN, k.ACK), k.SYN_ACK: (k.SYN | k.ACK, 0)}
"""The flags that are set, and those that are clear."""
_FLAGS = (k.FIN, k.SYN, k.RST, k.PSH, k.ACK, k.URG)


def candidates_for(streams: Streams, *, forged: bool) -> list[Filter]:
    """The filter that an attacker evades least easily is first."""
    kind = _main_kind(streams)
    plain = by_header(streams)
    has_ports = kind.protocol in (k.TCP, k.UDP) and kind.end != k.FRAGMENT
    # Ports alone would also match whatever the victim begins to receive on them later.
    candidates = [] if has_ports and kind.shape not in FLAG_SHAPES else [plain]
    candidates += [replace(plain, packet_bytes=each) for each in _ranges_of_length(streams, kind)]
    candidates = candidates or [plain]
    if narrower := _narrower_header(plain, streams, kind):
        candidates += [replace(narrower, packet_bytes=each.packet_bytes) for each in candidates]
    # An attacker changes reflectors from minute to minute, so a list of them is soon out of date.
    if not forged and not kind.is_reply and (sources := _all_sources(streams)):
        candidates.append(replace(plain, sources=sources))
    return candidates


def by_header(streams: Streams) -> Filter:
    """The filter for the protocol, ports and flags that the streams share."""
    kind = _main_kind(streams)
    return _with_flags(_by_ports(streams, kind), streams, kind)


def _main_kind(streams: Streams) -> TrafficKind:
    kinds, kind_of_stream = distinct(streams.kind.number)
    return kind_of(int(kinds[np.bincount(kind_of_stream, streams.packets).argmax()]))


def _by_ports(streams: Streams, kind: TrafficKind) -> Filter:
    protocol = the_one(protocols_of(streams), streams.packets)
    rule = Filter(protocol=protocol or None, attack_share=0.0, usual_share=0.0, safe=False)
    if (streams.kind.end != kind.end).any() or (streams.kind.service != kind.service).any():
        return rule  # The remains of several sorts share only their protocol.
    if kind.end == k.FRAGMENT:
        return replace(rule, fragment=True)
    if kind.protocol not in (k.TCP, k.UDP) or kind.service == PORTS_UNKNOWN:
        return rule
    if kind.service == k.PORT_ZERO:
        return replace(rule, source_ports=PORT_ZERO, destination_ports=PORT_ZERO)
    source_port = _one_port(streams.source_ports, streams.packets)
    if len(unique(streams.source_keys)) < FEWEST_REFLECTORS and source_port != PORT_ZERO:
        source_port = None
    if kind.is_reply:
        return replace(rule, source_ports=source_port or port_span(kind.service))
    # TCP to a service may come from a low port. In UDP that would be a reply, which is another sort.
    from_anywhere = kind.is_request and kind.protocol == k.TCP
    return replace(
        rule,
        source_ports=source_port or (None if from_anywhere else CLIENT_PORTS),
        destination_ports=_one_port(streams.destination_ports, streams.packets) or port_span(kind.service),
    )


def _with_flags(rule: Filter, streams: Streams, kind: TrafficKind) -> Filter:
    flagged = streams.packets[RecordedSizes(streams).has_flags | (streams.tcp_flags > 0)]
    if kind.protocol != k.TCP or flagged.sum() < NEARLY_ALL * streams.packets.sum():
        return rule
    if kind.shape == k.STRAY:
        needed, barred = _common_flags(streams)
        barred &= k.SYN | k.ACK | k.RST
    else:
        needed, barred = _HANDSHAKE_FLAGS.get(kind.shape, (k.ACK, 0))
    return replace(rule, tcp_flags_set=needed or None, tcp_flags_clear=barred or None)


def _narrower_header(plain: Filter, streams: Streams, kind: TrafficKind) -> Filter | None:
    """With one more thing that the packets share, which may set them apart from the victim's own."""
    if plain.tcp_flags_set and kind.shape != k.STRAY:
        # A record of several packets joins their flags, so only single packets show which go together.
        averaged = streams.packets[RecordedSizes(streams).averaged].sum() > streams.packets.sum() / 2
        needed, _ = _common_flags(streams)
        odd = needed & k.URG or (needed & k.SYN and needed & (k.FIN | k.RST | k.PSH))
        joined = averaged and needed & k.ACK
        return replace(plain, tcp_flags_set=needed) if odd and not joined else None
    if (
        kind.is_reply
        and plain.source_ports
        and (port := _one_port(streams.destination_ports, streams.packets))
    ):
        return replace(plain, destination_ports=port)
    return None


def _common_flags(streams: Streams) -> tuple[int, int]:
    """The flags that nearly all packets have, and those that nearly none has."""
    shares = {flag: np.average(streams.tcp_flags & flag > 0, weights=streams.packets) for flag in _FLAGS}
    return (
        sum(flag for flag, share in shares.items() if share >= NEARLY_ALL),
        sum(flag for flag, share in shares.items() if 1 - share >= NEARLY_ALL),
    )


def _ranges_of_length(streams: Streams, kind: TrafficKind) -> list[Span]:
    packets, recorded = streams.packets, RecordedSizes(streams)
    lengths = recorded.lengths()
    least = _quantile(lengths.least, packets, STRAY_SIZES)
    most = _quantile(lengths.most, packets, 1 - STRAY_SIZES)
    if kind.shape in _HANDSHAKE_FLAGS:
        return [(LONGEST_HANDSHAKE + 1, MAX_SIZE)] if least > LONGEST_HANDSHAKE else []
    ranges = []
    if kind.is_reply and least > k.SIZE_LIMITS[k.BARE]:
        class_below = min(int(np.searchsorted(k.SIZE_LIMITS, least)) - 1, k.MEDIUM)
        ranges.append((k.SIZE_LIMITS[class_below] + 1, MAX_SIZE))
    # The allowance for framing is no spread of sizes, and needs no margin.
    sizes = recorded.sizes()
    margin = round(SIZE_MARGIN * max(most - _quantile(sizes.least, packets, STRAY_SIZES), 0))
    if least <= margin and most + margin >= MTU:
        return ranges
    wide = max(least - margin, 0), min(most + margin, MAX_SIZE)
    return [*ranges, wide, (least, most)] if margin else [*ranges, wide]


def _all_sources(streams: Streams) -> list[str] | None:
    """The senders as prefixes, if they are few and nearly all of them have been seen."""
    senders, sender_of_stream = distinct(streams.source_keys)
    samples = np.bincount(sender_of_stream, streams.record_samples)
    # Senders that were sampled just once stand for about as much traffic again from senders not yet seen.
    if len(senders) > MOST_SOURCES or np.count_nonzero(samples < 2) >= MOST_UNSEEN_SENDERS * samples.sum():
        return None
    return [Network.host(address).as_prefix() for address in np.unique(streams.sources, axis=0)]


def _one_port(ports: Spans, packets: Floats) -> Span | None:
    port = the_one(ports, packets)
    return None if port is None else (port, port)


def _quantile(values: NDArray[np.int64], weights: Floats, share: float) -> int:
    return int(np.quantile(values, share, weights=weights, method="inverted_cdf"))
