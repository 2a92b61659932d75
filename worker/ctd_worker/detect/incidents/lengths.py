"""From the sizes in records to the IP lengths that a router may see.

A record's size may count a frame and its padding, and may be the mean of many packets.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, group_totals, ratio, unique
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.measure.streams import Spans, Streams
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.quantities import Amounts, Rates
from ctd_worker.flows.records import MAX_SIZE
from ctd_worker.steps import rows as layout

MTU = 1500
SHORTEST_PAYLOAD = 46
"""Ethernet pads a shorter IP packet to this length."""
EVEN_REACH = math.sqrt(3)
"""Sizes that are spread evenly reach this many standard deviations from their mean."""
HIDDEN_REACH = 4.0
"""The same for wanted packets known only by their means, where a few large ones may hide among many small."""
ONE_SIZE_SHARE = 0.9
"""Means are real sizes if this share of them are whole numbers, which the means of mixed sizes seldom are."""
FEWEST_MEANS = 8
"""Fewer records do not show how far the sizes behind their means are spread."""

_ROUNDING = 1e-6


class RecordedSizes:
    """What the records of some streams say of their packets' sizes, whether or not they are watched."""

    def __init__(self, streams: Streams) -> None:
        rows = layout.take(streams.inflow.rows, streams.places)
        counted, details = Amounts(layout.counts(rows).T), layout.unpack_details(rows)
        self._kind, self._extremes = streams.kind, streams.sizes
        self._mean: Floats = ratio(counted.record_bytes, counted.record_packets)
        self.samples: Floats = counted.record_packets / streams.sampling
        """The packets that the exporter saw in each stream's records."""
        self.framing, self.averaged = details.framing.astype(np.int64), details.averaged
        self.has_flags = details.has_flags

    def sizes(self) -> Spans:
        """The sizes that each stream's packets are taken to fill evenly, with any framing still on."""
        least, most = self._without_strays()
        if self.averaged.any():
            mixed, estimated = self._behind_means()
            least, most = np.where(mixed, estimated.least, least), np.where(mixed, estimated.most, most)
        return Spans(least, np.where(self._extremes.most > 0, most, MAX_SIZE))

    def lengths(self) -> Spans:
        """The IP lengths that those sizes may stand for."""
        least, most = self.sizes()
        return Spans(_least_length(least, self.framing), most)

    def _without_strays(self) -> Spans:
        """Where the mean lies near one end of the sizes, the other end is a stray packet."""
        smallest, largest = self._extremes
        # Some collectors count frames in their bytes and give IP lengths beside them.
        alike = smallest == largest
        mean = self._mean - (np.rint(np.median((self._mean - smallest)[alike])) if alike.any() else 0)
        reach = np.minimum(mean - smallest, largest - mean)
        trimmed = np.rint([mean - reach, mean + reach]).astype(np.int64)
        return Spans(*np.where(reach >= 0, trimmed, [smallest, largest]))

    def _behind_means(self) -> tuple[Mask, Spans]:
        """Which streams are means of mixed sizes, and how far those sizes reach.

        The mean of n packets varies n times less than the packets do, so the scatter of like streams' means
        gives the spread of the sizes.
        """
        kind, (smallest, largest), mean, samples = self._kind, self._extremes, self._mean, self.samples

        def total(values: NDArray[np.generic]) -> Floats:
            return group_totals(kind.sort, values)

        whole = (smallest == largest) & (np.abs(mean - np.rint(mean)) < _ROUNDING)
        means = samples * self.averaged
        mixed = self.averaged & (total(means * whole) < ONE_SIZE_SHARE * total(means))
        centre, records = ratio(total(samples * mean), total(samples)), total(np.ones(len(mean)))
        reach = EVEN_REACH * np.sqrt(ratio(total(samples * (mean - centre) ** 2), records - 1))
        reach[records < FEWEST_MEANS] = np.inf
        # Amplifiers differ from each other, which passes for a wide spread, but each sends large answers.
        shortest = np.where(kind.is_reply & kind.unsolicited, smallest // 2, 0)
        least = np.clip(centre - reach, shortest, smallest)
        most = np.clip(centre + reach, largest, np.maximum(largest, MTU + self.framing))
        return mixed, Spans(least.astype(np.int64), most.astype(np.int64))


def usual_lengths(usual: UsualMix, received: Streams, others: Streams) -> Spans:
    """The IP lengths of each usual kind, from the mean and variance of its sizes.

    The past does not say what its sizes meant, so the present must: all that the victim has `received` shows
    the framing, and the `others` that are no attack show how many packets a record of each kind averages.
    """
    rates, now, sorts = usual.by_kind, RecordedSizes(others), KindColumns(usual.kinds).sort
    mean, deviation = _mean_and_deviation(rates)
    reach = EVEN_REACH * deviation
    for sort in unique(sorts).tolist():
        samples = now.samples * (others.kind.sort == sort)
        if samples @ now.averaged > samples.sum() / 2:
            # The classes of size cut the means apart, so their scatter is taken over all classes.
            own = sorts == sort
            mean[own], scatter = _mean_and_deviation(rates[own].summed_by(np.zeros(own.sum(), np.intp), 1))
            reach[own] = HIDDEN_REACH * scatter * math.sqrt(np.average(now.samples, weights=samples))
    framing = RecordedSizes(received).framing.max(initial=0)
    least = _least_length(np.floor(np.maximum(mean - reach, 0)).astype(np.int64), framing)
    return Spans(least, np.where(mean > 0, np.ceil(mean + reach), MAX_SIZE).astype(np.int64))


def _mean_and_deviation(rates: Rates) -> tuple[Floats, Floats]:
    mean = ratio(rates.bits / 8, rates.packets)
    return mean, np.sqrt(np.maximum(ratio(rates.squared_sizes, rates.packets) - mean**2, 0))


def _least_length(sizes: NDArray[np.int64], framing: NDArray[np.int64]) -> NDArray[np.int64]:
    lengths = sizes - framing
    may_be_padded = (framing > 0) & (lengths <= SHORTEST_PAYLOAD)
    return np.where(may_be_padded, 0, lengths)
