"""Traffic as a filter sees it, and how much of it a filter matches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, ratio
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import Filter, Span
from ctd_worker.detect.measure.streams import Spans, Streams
from ctd_worker.detect.measure.traits import KindColumns, kind_of, port_span
from ctd_worker.detect.networks import NetworkTable
from ctd_worker.flows.records import Addresses
from ctd_worker.steps import kinds as k

ANY, CLIENT_PORTS, NO_PORT = (0, 0xFFFF), (k.FIRST_CLIENT_PORT, 0xFFFF), (0, 0)
TYPICAL_FLAGS = {k.SYN_ONLY: k.SYN, k.SYN_ACK: k.SYN | k.ACK, k.STRAY: k.RST}


@dataclass(frozen=True, slots=True)
class PacketGroups:
    """Each group's packets are taken to be spread evenly over its ports and sizes."""

    kind: KindColumns
    source_ports: Spans
    destination_ports: Spans
    sizes: Spans
    tcp_flags: NDArray[np.uint8]
    sources: Addresses | None = None
    """None where they may be anyone."""

    @classmethod
    def of_streams(cls, streams: Streams) -> Self:
        # Where the mean lies near one end of the sizes, the other end is a stray packet.
        mean, (smallest, largest) = streams.mean_size, streams.sizes
        reach = np.maximum(np.minimum(mean - smallest, largest - mean), 0)
        sizes = Spans(*np.clip(np.rint([mean - reach, mean + reach]), smallest, largest).astype(np.int64))
        ports = streams.source_ports, streams.destination_ports
        return cls(streams.kind, *ports, sizes, streams.tcp_flags, streams.sources)

    @classmethod
    def of_kinds(cls, sizes: dict[int, Span]) -> Self:
        """All that these kinds may hold, each between its sizes."""
        kinds = [kind_of(number) for number in sizes]
        sent_from = {k.TO_SERVICE: CLIENT_PORTS, k.FRAGMENT: NO_PORT}
        sent_to = {k.FROM_SERVICE: ANY, k.FRAGMENT: NO_PORT}
        return cls(
            KindColumns(np.fromiter(sizes, np.int64)),
            _as_spans([sent_from.get(kind.end, port_span(kind.service)) for kind in kinds]),
            _as_spans([sent_to.get(kind.end, port_span(kind.service)) for kind in kinds]),
            _as_spans(list(sizes.values())),
            np.array([TYPICAL_FLAGS.get(kind.shape, k.ACK) for kind in kinds], np.uint8),
        )

    @classmethod
    def of_usual(cls, usual: UsualMix) -> Self:
        """A kind's sizes are taken to fill the range that has their mean and variance."""
        rates = usual.by_kind
        means = ratio(rates.bits / 8, rates.packets)
        reaches = np.sqrt(3 * np.maximum(ratio(rates.squared_sizes, rates.packets) - means**2, 0))
        columns = zip(usual.kinds.tolist(), means, reaches, strict=True)
        return cls.of_kinds(
            {
                kind: (int(mean - reach), int(mean + reach) + 1) if mean else ANY
                for kind, mean, reach in columns
            }
        )

    def matched(self, rule: Filter) -> Floats:
        """The share of each group that the filter matches."""
        needed, barred = rule.tcp_flags_set or 0, rule.tcp_flags_clear or 0
        matches = self.tcp_flags & (needed | barred) == needed
        if rule.protocol is not None:
            matches &= self.kind.protocol == rule.protocol
        if rule.fragment:
            matches &= self.kind.end == k.FRAGMENT
        if rule.sources and self.sources is not None:
            matches &= NetworkTable(rule.sources).holds(self.sources)
        share: Floats = (
            matches
            * _overlap(self.source_ports, rule.source_ports)
            * _overlap(self.destination_ports, rule.destination_ports)
            * _overlap(self.sizes, rule.packet_bytes)
        )
        return share

    def unmatched(self, filters: Sequence[Filter]) -> Floats:
        """The share of each group that none of the filters match."""
        left: Floats = 1 - np.max([np.zeros(len(self.tcp_flags)), *map(self.matched, filters)], axis=0)
        return left


def _as_spans(spans: list[Span]) -> Spans:
    return Spans(*np.array(spans, np.int64).reshape(-1, 2).T)


def _overlap(spans: Spans, wanted: Span | None) -> Floats | float:
    """The share of each span that lies within the wanted one."""
    if wanted is None:
        return 1.0
    least, most = wanted
    common = np.minimum(spans.most, most) - np.maximum(spans.least, least) + 1
    share: Floats = np.maximum(common, 0) / (spans.most - spans.least + 1)
    return share
