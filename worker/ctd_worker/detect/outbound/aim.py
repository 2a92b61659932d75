"""Where each local host's streams go, and what comes back from there.

A service's clients, and the forged sources that a victim answers, lie all over the Internet. A flood is
*aimed*: it goes to one address, or into one *block* of addresses.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, group_totals, ratio, sum_by
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network, is_ipv4, netmasks
from ctd_worker.detect.policy import Limits
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine, distinct, find

AIMED_SHARE = 0.2
"""A block that takes this share of some traffic is aimed at, so a spray may be four blocks wide."""
ONE_TARGET_SHARE = 0.6
"""What a victim may send in answer counts only where one block gets this share, as attackers are several."""
FEWEST_SAMPLES = 3.0
"""Fewer fall into one block by chance."""
HEAVY_FLOORS = 0.5
"""An address that gets so much from one host is aimed at, whatever else the host sends."""
ONE_SIZE_SHARE = 0.7
"""The share of a block's packets that must have one size. The rest may be the host's own traffic."""

_IPV4_BLOCK, _IPV6_BLOCK = netmasks(Network.parse(each).length for each in ("0.0.0.0/12", "::/32"))


class Grouping:
    """Streams that share a key."""

    def __init__(self, keys: Keys) -> None:
        self.keys, self.numbers = distinct(keys)

    def total(self, values: NDArray[Any]) -> Floats:
        """For each stream, the sum of `values` over its group."""
        return sum_by(self.numbers, values, len(self.keys))[self.numbers]


class Aim:
    """Every result has a value for each stream. A `chosen` mask says which streams are counted."""

    def __init__(self, streams: Streams, received: Streams, floors: Limits) -> None:
        """`floors` are those of each stream's sender."""
        self.streams, self._received, self._floors = streams, received, floors
        self.packets, self.samples = streams.rates.packets, streams.record_samples
        self.senders = Grouping(streams.source_keys)
        self.blocks = Grouping(_block_keys(streams.source_keys, streams.destinations))
        self.pair_keys = streams.inflow.pair_keys[streams.places]
        self.pairs = Grouping(self.pair_keys)

    def _share_of_block(self, chosen: Mask) -> Floats:
        """The block's part of all such traffic of the sender, or 0 if too few samples show it."""
        share = ratio(self.blocks.total(self.packets * chosen), self.senders.total(self.packets * chosen))
        shown: Floats = share * (chosen & (self.blocks.total(self.samples * chosen) >= FEWEST_SAMPLES))
        return shown

    def is_heavy(self, chosen: Mask) -> Mask:
        floors = np.maximum(self.packets / self._floors.packets, self.streams.rates.bits / self._floors.bits)
        shown = self.pairs.total(self.samples * chosen) >= FEWEST_SAMPLES
        return chosen & shown & (self.pairs.total(floors * chosen) >= HEAVY_FLOORS)

    def is_aimed(self, chosen: Mask) -> Mask:
        return (self._share_of_block(chosen) >= AIMED_SHARE) | self.is_heavy(chosen)

    def has_one_target(self, chosen: Mask) -> Mask:
        return self._share_of_block(chosen) >= ONE_TARGET_SHARE

    def has_one_size(self, chosen: Mask, groups: Grouping | None = None) -> Mask:
        """The streams that have the size of most such packets in their block, or in one of other `groups`."""
        groups, size = groups or self.blocks, self.streams.sizes.least
        exact = chosen & self.streams.one_size & (size > 0)
        of_that_size = group_totals(groups.numbers << 16 | size, self.packets * exact)
        return exact & (of_that_size >= ONE_SIZE_SHARE * groups.total(self.packets * chosen))

    def mean_size(self, chosen: Mask) -> Floats:
        """Of the block's packets, in bytes."""
        bits, packets = self.streams.rates.bits * chosen, self.packets * chosen
        size: Floats = ratio(self.blocks.total(bits) / 8, self.blocks.total(packets))
        return size

    def returned(self, chosen: Mask, counted: Mask) -> Floats:
        """Packets that come from the block for each that goes there. `counted` marks the received streams."""
        blocks, known = self._received_blocks
        came = sum_by(blocks[known], (self._received.rates.packets * counted)[known], len(self.blocks.keys))
        returned: Floats = ratio(came[self.blocks.numbers], self.blocks.total(self.packets * chosen))
        return returned

    @cached_property
    def _received_blocks(self) -> tuple[Indices, Mask]:
        received = self._received
        return find(
            self.blocks.keys, _block_keys(received.inflow.host_keys[received.hosts], received.sources)
        )


def _block_keys(local: Keys, remote: Addresses) -> Keys:
    return combine(local, address_keys(remote & np.where(is_ipv4(remote)[:, None], _IPV4_BLOCK, _IPV6_BLOCK)))
