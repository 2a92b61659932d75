"""Filters that match an attack, and what they would take of the victim's normal traffic."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, ratio
from ctd_worker.detect.events import Filter, Span
from ctd_worker.detect.measure.inflow import PACKETS, Inflow
from ctd_worker.detect.measure.rates import BPS, PPS, SQUARES
from ctd_worker.detect.measure.traits import PORTS_UNKNOWN, REQUEST, UNSOLICITED, port_span, traits_of
from ctd_worker.detect.model.usual_rates import UsualMix
from ctd_worker.detect.networks import Network, NetworkTable
from ctd_worker.detect.thresholds import CONNECTION_SAMPLES, MINOR, NEARLY_ALL, SMALL
from ctd_worker.flows.records import Addresses
from ctd_worker.steps import kinds as k
from ctd_worker.steps.keys import Indices, distinct
from ctd_worker.steps.rows import SRC, counts, unpack_service, unpack_spans

MOST_FILTERS, MOST_SOURCES = 8, 64

_ANY, _HIGH = (0, 0xFFFF), (k.FIRST_CLIENT_PORT, 0xFFFF)
_FLAG_MASKS = {k.SYN_ONLY: (k.SYN, k.ACK), k.SYN_ACK: (k.SYN | k.ACK, 0)}
_TYPICAL_FLAGS = {k.SYN_ONLY: k.SYN, k.SYN_ACK: k.SYN | k.ACK, k.STRAY: k.RST}


@dataclass(frozen=True, slots=True)
class Packets:
    """n groups of packets, as a filter sees them."""

    kinds: k.Kinds
    spans: NDArray[np.int64]
    """(3, 2, n): the least and greatest source port, destination port and size."""
    flags: NDArray[np.uint8]
    sources: Addresses | None = None

    @classmethod
    def of_rows(cls, inflow: Inflow, rows: Indices) -> Self:
        chosen = inflow.rows[rows]
        spans, size = unpack_spans(chosen), ratio(counts(chosen)[:, 1], counts(chosen)[:, 0])
        # Where the mean lies near one end of the sizes, the other end is a stray packet.
        half = np.maximum(np.minimum(size - spans[2, 0], spans[2, 1] - size), 0)
        spans[2] = np.clip(np.rint([size - half, size + half]), spans[2, 0], spans[2, 1])
        return cls(inflow.kinds[rows], spans, unpack_service(chosen)[3], chosen[:, SRC])

    @classmethod
    def of_kinds(cls, kinds: k.Kinds, sizes: list[Span]) -> Self:
        """All that these kinds may hold, between these sizes."""
        spans, flags = [], []
        for kind, size in zip(kinds.tolist(), sizes, strict=True):
            _, end, service, shape = k.split_kinds(kind)
            ports = port_span(service)
            sender = _HIGH if end == k.TO_SERVICE else (0, 0) if end == k.FRAGMENT else ports
            spans.append(
                (sender, _ANY if end == k.FROM_SERVICE else (0, 0) if end == k.FRAGMENT else ports, size)
            )
            flags.append(_TYPICAL_FLAGS.get(shape, k.ACK))
        return cls(
            kinds, np.array(spans, np.int64).reshape(-1, 3, 2).transpose(1, 2, 0), np.array(flags, np.uint8)
        )

    def matched(self, rule: Filter) -> Floats:
        """The share of each group that the filter matches, were its packets spread evenly over its spans."""
        protocol, end, _, _ = k.split_kinds(self.kinds)
        needed, barred = rule.tcp_flags_set or 0, rule.tcp_flags_clear or 0
        matches = self.flags & (needed | barred) == needed
        if rule.protocol is not None:
            matches &= protocol == rule.protocol
        if rule.fragment:
            matches &= end == k.FRAGMENT
        if rule.sources and self.sources is not None:
            matches &= NetworkTable(rule.sources).match(self.sources) >= 0
        share: Floats = matches.astype(np.float64)
        wanted = rule.source_ports, rule.destination_ports, rule.packet_bytes
        for (least, most), span in zip(self.spans, wanted, strict=True):
            if span:
                overlap = np.minimum(most, span[1]) - np.maximum(least, span[0]) + 1
                share *= np.maximum(overlap, 0) / (most - least + 1)
        return share


_VITAL = Packets.of_kinds(
    np.array([
        k.make_kinds(k.TCP, k.NO_SERVICE, PORTS_UNKNOWN, k.SYN_ONLY),
        k.make_kinds(k.TCP, k.NO_SERVICE, PORTS_UNKNOWN, k.SYN_ACK),
        k.make_kinds(k.TCP, k.FROM_SERVICE, k.OTHER_LOW_PORT, k.BARE),
        k.make_kinds(k.TCP, k.TO_SERVICE, k.OTHER_LOW_PORT, k.BARE),
        k.make_kinds(k.UDP, k.FROM_SERVICE, k.SERVICES.index(443), k.BARE),
        k.make_kinds(k.ICMPV6, k.NO_SERVICE, PORTS_UNKNOWN, k.BARE),
        k.make_kinds(k.UDP, k.FROM_SERVICE, k.SERVICES.index(53), k.BARE),
        k.make_kinds(k.UDP, k.FROM_SERVICE, k.SERVICES.index(123), k.BARE),
    ]),
    [_ANY] * 6 + [(0, k.SIZE_LIMITS[k.MEDIUM]), (0, k.SIZE_LIMITS[k.BARE])],
)  # fmt: skip
"""What any host may depend on, though samples seldom show it: handshakes, sessions, DNS and time."""


class FilterMaker:
    """Makes and rates filters for the attacking rows of one step."""

    def __init__(
        self, inflow: Inflow, rows: Indices, regular: Mask, usual: UsualMix | None, *, forged: bool
    ) -> None:
        """`regular` marks the rows of regular clients. `usual` is None if the victim has no known past."""
        self._inflow, self._rows, self._regular = inflow, rows, regular
        self._usual, self._forged = usual, forged
        self._attack = Packets.of_rows(inflow, rows)
        self._packets = inflow.amounts[PACKETS, rows]

    def unmatched(self, filters: list[Filter]) -> Floats:
        """Each row's packets that none of the filters match."""
        matched = np.max([np.zeros(len(self._rows)), *map(self._attack.matched, filters)], axis=0)
        left: Floats = self._packets * (1 - matched)
        return left

    def make(self, worth_a_filter: float) -> list[Filter]:
        """The heaviest sort first, until what is left is minor and under `worth_a_filter` packets."""
        protocol, end, service, shape = k.split_kinds(self._attack.kinds)
        sorts = k.make_kinds(protocol, end, service, shape * np.isin(shape, list(_TYPICAL_FLAGS)))
        sorts = distinct(sorts.view(np.uint64), nearly_sorted=True)[1]
        filters: list[Filter] = []
        least, tried = min(MINOR * self._packets.sum(), worth_a_filter), np.zeros(len(sorts), bool)
        while len(filters) < MOST_FILTERS and (left := self.unmatched(filters) * ~tried).sum() > least:
            chosen = sorts == np.bincount(sorts, left).argmax()
            is_last = len(filters) == MOST_FILTERS - 1 and left[~chosen].sum() > least
            if left[chosen].sum() < least or is_last:
                if left.sum() < (1 - NEARLY_ALL) * self._packets.sum():
                    break
                chosen = (protocol == np.bincount(protocol, left).argmax()) & (left > 0)
            tried |= chosen
            options = [self.rate(option) for option in self._options(chosen)]
            safe = [option for option in options if option.safe]
            filters.append(safe[0] if safe else min(options, key=lambda option: option.usual_share))
        return filters

    def rate(self, rule: Filter) -> Filter:
        """The filter with its shares and `safe` filled in. A usual kind that it touches counts whole."""
        matched = self._packets * self._attack.matched(rule)
        usual_share, safe = 0.0, self._usual is not None
        if not rule.sources or (self._regular & (matched > 0)).any():
            # With no past, only what nobody asks for is known not to be the victim's own traffic.
            safe |= bool((traits_of(self._attack.kinds[matched > 0]) & UNSOLICITED).all())
            safe &= not rule.sources and not _VITAL.matched(rule).any()
            if self._usual is not None:
                taken = self._usual.rates[PPS] * (_usual_packets(self._usual).matched(rule) > 0)
                usual_share = float(ratio(taken.sum(), self._usual.rates[PPS].sum()))
                hits_service = (taken * (traits_of(self._usual.kinds) & REQUEST) >= 1).any()
                safe &= usual_share <= MINOR and not hits_service
        attack_share = float(ratio(matched.sum(), self._packets.sum()))
        return replace(
            rule, attack_share=round(attack_share, 3), usual_share=round(usual_share, 3), safe=safe
        )

    def _options(self, chosen: Mask) -> list[Filter]:
        """Filters for these rows, the one that an attacker evades least easily first."""
        rows, packets, spans = self._rows[chosen], self._packets[chosen], self._attack.spans[:, :, chosen]
        kinds = self._attack.kinds[chosen]
        protocol, end, service, shape = k.split_kinds(int(kinds[packets.argmax()]))
        senders, places = distinct(self._inflow.source_keys[rows])
        keys: dict[str, Any] = {"protocol": protocol or None}
        if len(np.unique(k.split_kinds(kinds)[1] << 8 | k.split_kinds(kinds)[2])) > 1:
            pass  # The remains of several sorts share only their protocol.
        elif end == k.FRAGMENT:
            keys["fragment"] = True
        elif protocol in (k.TCP, k.UDP) and service != PORTS_UNKNOWN:
            # A few senders have few source ports by chance. Many have one only if they are reflectors.
            source = _one_value(spans[0], packets) if len(senders) >= CONNECTION_SAMPLES else None
            if end == k.FROM_SERVICE or source:
                keys["source_ports"] = source or port_span(service)
            if end != k.FROM_SERVICE:
                keys["destination_ports"] = _one_value(spans[1], packets) or port_span(service)
                keys.setdefault("source_ports", _HIGH if end == k.NO_SERVICE else None)
        if protocol == k.TCP and (flags := self._attack.flags[chosen]).all():
            shared = int(np.bitwise_and.reduce(flags)), ~int(np.bitwise_or.reduce(flags)) & (k.SYN | k.ACK)
            needed, barred = _FLAG_MASKS.get(shape, shared if shape == k.STRAY else (k.ACK, 0))
            keys |= {"tcp_flags_set": needed or None, "tcp_flags_clear": barred or None}
        plain = Filter(**keys, attack_share=0.0, usual_share=0.0, safe=False)

        options = (
            [plain] if end == k.FRAGMENT or protocol not in (k.TCP, k.UDP) or shape in _TYPICAL_FLAGS else []
        )
        if spans[2].all() and shape not in _FLAG_MASKS:
            least, most = _quantile(spans[2, 0], packets, MINOR), _quantile(spans[2, 1], packets, 1 - MINOR)
            margin = round(SMALL * (most - least))
            if end == k.FROM_SERVICE and least > k.SIZE_LIMITS[k.BARE]:
                above = k.SIZE_LIMITS[min(int(np.searchsorted(k.SIZE_LIMITS, least)) - 1, k.MEDIUM)]
                options.append(replace(plain, packet_bytes=(above + 1, 0xFFFF)))
            # A record of many packets gives only their mean size, which shows nothing unless it is whole.
            varied = (self._inflow.lasted[rows] > 0) & (bool(margin) | ~self._inflow.one_size[rows])
            averaged = 2 * packets[varied].sum() > packets.sum()
            sizes = (least // 2, 0xFFFF) if averaged else (max(least - margin, 0), min(most + margin, 0xFFFF))
            options.append(replace(plain, packet_bytes=sizes))
        samples = np.bincount(places, self._inflow.samples[rows] * np.maximum(self._inflow.lasted[rows], 1))
        # Where many were sampled just once, as many more have not been seen yet. Reflectors take turns.
        complete = np.count_nonzero(samples < 2) <= (1 - NEARLY_ALL) * samples.sum()
        if len(senders) <= MOST_SOURCES and complete and not (self._forged or end == k.FROM_SERVICE):
            addresses = np.unique(self._inflow.rows[rows][:, SRC], axis=0)
            options.append(
                replace(plain, sources=[Network.host(address).as_prefix() for address in addresses])
            )
        return options or [plain]


def _usual_packets(usual: UsualMix) -> Packets:
    """Sizes are taken to be spread evenly, over the range that has their mean and variance."""
    mean = ratio(usual.rates[BPS] / 8, usual.rates[PPS])
    half = np.sqrt(3 * np.maximum(ratio(usual.rates[SQUARES], usual.rates[PPS]) - mean**2, 0))
    sizes = [
        (int(size - by), int(size + by) + 1) if size else _ANY for size, by in zip(mean, half, strict=True)
    ]
    return Packets.of_kinds(usual.kinds, sizes)


def _one_value(span: NDArray[np.int64], packets: Floats) -> Span | None:
    totals = np.bincount(span[0], packets * (span[0] == span[1]))
    return (int(totals.argmax()),) * 2 if totals.max() >= NEARLY_ALL * packets.sum() else None


def _quantile(values: NDArray[np.int64], weights: Floats, share: float) -> int:
    return int(np.quantile(values, share, weights=weights, method="inverted_cdf"))
