"""The highest rates and the sizes that were seen in some kinds of traffic."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, ratio, sum_by
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.quantities import Rates
from ctd_worker.steps.keys import Indices, distinct, find
from ctd_worker.steps.kinds import Kinds
from ctd_worker.stored import Part

Sizes = NDArray[np.int64]
LARGEST_PACKET = 0xFFFF


class Peaks(Part, frozen=True, tag=3):
    """By ascending kind."""

    kinds: Kinds
    packets: Floats
    """A second."""
    smallest: Sizes
    """Bytes in a packet, as is `largest`. Both are 0 where records have no byte counts."""
    largest: Sizes

    @classmethod
    def none(cls) -> Self:
        nothing = np.empty(0, np.int64)
        return cls(nothing, np.empty(0), nothing, nothing)

    @classmethod
    def of_streams(cls, streams: Streams) -> Self:
        """What these streams amount to in their step."""
        kinds, places = distinct(streams.kind.number)
        packets = sum_by(places, streams.rates.packets, len(kinds))
        return cls(kinds, packets, *widest(places, *streams.sizes, len(kinds)))

    @classmethod
    def highest(cls, kinds: Kinds, packets: Floats, smallest: Sizes, largest: Sizes) -> Self:
        """From columns in which a kind may repeat."""
        kinds, places = distinct(kinds)
        most = np.zeros(len(kinds))
        np.maximum.at(most, places, packets)
        return cls(kinds, most, *widest(places, smallest, largest, len(kinds)))

    def __len__(self) -> int:
        return len(self.kinds)

    def joined_by(self, other: "Peaks") -> Self:
        if not len(other):
            return self
        return self.highest(
            np.append(self.kinds, other.kinds),
            np.append(self.packets, other.packets),
            np.append(self.smallest, other.smallest),
            np.append(self.largest, other.largest),
        )

    def where(self, chosen: Mask | Indices) -> Self:
        return type(self)(
            self.kinds[chosen], self.packets[chosen], self.smallest[chosen], self.largest[chosen]
        )

    def holds(self, kinds: Kinds) -> Mask:
        return find(self.kinds.view(np.uint64), kinds.view(np.uint64))[1]

    def packets_of(self, kinds: Kinds) -> Floats:
        """The peak in each of these kinds, or 0."""
        places, found = find(self.kinds.view(np.uint64), kinds.view(np.uint64))
        packets: Floats = np.append(self.packets, 0.0)[places] * found
        return packets

    def as_mix(self) -> UsualMix:
        """Each kind at its peak, with its packets spread evenly over its sizes."""
        size, nothing = (self.smallest + self.largest) / 2, np.zeros(len(self))
        rates = Rates.of(
            packets=self.packets,
            bits=self.packets * size * 8,
            connections=nothing,
            squared_sizes=self.packets * (size**2 + (self.largest - self.smallest) ** 2 / 12),
            variance=nothing,
        )
        return UsualMix(self.kinds, rates.lines)


def sizes_in(rates: Rates) -> tuple[Sizes, Sizes]:
    """The ends of the even spread of sizes that has the mean and the variance of each rate's packets."""
    mean = ratio(rates.bits / 8, rates.packets)
    reach = np.sqrt(3 * np.maximum(ratio(rates.squared_sizes, rates.packets) - mean**2, 0))
    smallest, largest = np.rint([mean - reach, mean + reach]).clip(0, LARGEST_PACKET).astype(np.int64)
    return smallest, largest


def widest(groups: Indices, smallest: Sizes, largest: Sizes, count: int) -> tuple[Sizes, Sizes]:
    """The least and the greatest size in each of `count` groups."""
    least, most = np.full(count, LARGEST_PACKET), np.zeros(count, np.int64)
    np.minimum.at(least, groups, smallest)
    np.maximum.at(most, groups, largest)
    return least, most
