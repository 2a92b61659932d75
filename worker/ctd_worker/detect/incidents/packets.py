"""The traffic of one step as a filter sees it, and how much of it a filter matches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, is_in
from ctd_worker.detect.events import Filter, Span
from ctd_worker.detect.incidents.lengths import RecordedSizes
from ctd_worker.detect.measure.streams import Spans, Streams
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.networks import NetworkTable
from ctd_worker.flows.records import Addresses
from ctd_worker.steps import kinds as k

ANY, CLIENT_PORTS, PORT_ZERO = (0, 0xFFFF), (k.FIRST_CLIENT_PORT, 0xFFFF), (0, 0)
NEARLY_ALL = 0.9
"""A filter names a protocol, a port or a flag that this share of the packets has."""


@dataclass(frozen=True, slots=True)
class PacketGroups:
    """A group for each stream. Its packets are taken to be spread evenly over its ports and lengths."""

    kind: KindColumns
    protocols: Spans
    source_ports: Spans
    destination_ports: Spans
    lengths: Spans
    tcp_flags: NDArray[np.uint8]
    sources: Addresses

    @classmethod
    def of_streams(cls, streams: Streams) -> Self:
        ports, lengths = (streams.source_ports, streams.destination_ports), RecordedSizes(streams).lengths()
        return cls(streams.kind, protocols_of(streams), *ports, lengths, streams.tcp_flags, streams.sources)

    def matched(self, rule: Filter) -> Floats:
        """The share of each group that the filter matches."""
        matches, later = has_flags_of(rule, self.tcp_flags), self.kind.is_later_fragment
        if rule.fragment:
            matches &= later
        if rule.source_ports or rule.destination_ports:
            matches &= ~later & is_in(self.kind.protocol, (k.TCP, k.UDP))
        if rule.tcp_flags_set or rule.tcp_flags_clear:
            matches &= ~later & (self.kind.protocol == k.TCP)
        if rule.sources:
            matches &= NetworkTable(rule.sources).holds(self.sources)
        share: Floats = (
            matches
            * overlap(self.protocols, None if rule.protocol is None else (rule.protocol, rule.protocol))
            * overlap(self.source_ports, rule.source_ports)
            * overlap(self.destination_ports, rule.destination_ports)
            * overlap(self.lengths, rule.packet_bytes)
        )
        return share

    def unmatched(self, filters: Sequence[Filter]) -> Floats:
        """The share of each group that none of the filters match."""
        left: Floats = 1 - np.max([np.zeros(len(self.tcp_flags)), *map(self.matched, filters)], axis=0)
        return left


def protocols_of(streams: Streams) -> Spans:
    """The least and the greatest protocol number in each stream."""
    protocol = streams.kind.protocol
    return Spans(*np.where(protocol == k.OTHER_PROTOCOL, streams.destination_ports, protocol))


def has_flags_of(rule: Filter, flags: NDArray[np.uint8]) -> Mask:
    needed, barred = rule.tcp_flags_set or 0, rule.tcp_flags_clear or 0
    matches: Mask = flags & (needed | barred) == needed
    return matches


def overlap(spans: Spans, wanted: Span | None) -> Floats:
    """The share of each span that lies within the wanted one, or within any if that is None."""
    least, most = wanted or ANY
    common = np.minimum(spans.most, most) - np.maximum(spans.least, least) + 1
    share: Floats = np.maximum(common, 0) / (spans.most - spans.least + 1)
    return share


def the_one(spans: Spans, packets: Floats) -> int | None:
    """The value that nearly all packets have, if there is one."""
    totals = np.bincount(spans.least, packets * (spans.least == spans.most))
    return int(totals.argmax()) if totals.max() >= NEARLY_ALL * packets.sum() else None
