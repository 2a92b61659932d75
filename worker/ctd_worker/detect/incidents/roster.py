"""An incident's attackers so far, in bounded memory."""

from typing import Self

import numpy as np

from ctd_worker.detect.arrays import Floats, largest, ratio, sum_by
from ctd_worker.detect.events import SourcePrefix
from ctd_worker.detect.networks import Network
from ctd_worker.flows.addresses import format_addresses
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Keys, address_keys, distinct, prefixes, run_starts
from ctd_worker.stored import Part

SAMPLE_SIZE = 8192
SHORT_SAMPLE_SIZE, SHORT_LIST = 512, 256
"""The same, and the most addresses, of a short roster. It takes a tenth of the room."""

_LEAST_KEPT = 2048
"""The heaviest attackers that are kept by address, however few an event lists."""
_CANDIDATES = 8
"""For each one that is kept, so many of a step's heaviest streams are considered."""
_TOP_PREFIXES = 10


class Roster(Part, frozen=True, tag=2):
    """The heaviest attackers by address, and a uniform sample of all of them by key."""

    addresses: Addresses
    packets: Floats
    sample: Keys
    """The smallest keys, ascending."""
    scale: float
    """How many attackers one stands for, after shedding."""
    is_short: bool = False

    @classmethod
    def empty(cls, *, is_short: bool = False) -> Self:
        return cls(np.empty((0, 2), np.uint64), np.empty(0), np.empty(0, np.uint64), 1.0, is_short)

    def joined_by(self, addresses: Addresses, packets: Floats, scale: float, listed: int) -> Self:
        """With one step's attackers, which may repeat, keeping enough to list `listed` of them."""
        keys, room = address_keys(addresses), SHORT_LIST if self.is_short else max(listed, _LEAST_KEPT)
        is_full = len(self.sample) == self._sample_size
        sample = np.sort(np.append(self.sample, keys[keys <= self.sample[-1]] if is_full else keys))
        heaviest = largest(packets, _CANDIDATES * room)
        everyone, places = distinct(np.append(address_keys(self.addresses), keys[heaviest]))
        totals = sum_by(places, np.append(self.packets, packets[heaviest]), len(everyone))
        examples = np.zeros(len(everyone), np.intp)
        examples[places] = np.arange(len(places))
        kept = largest(totals, room)
        addresses = np.concatenate([self.addresses, addresses[heaviest]])[examples[kept]]
        sample = sample[run_starts(sample)][: self._sample_size].copy()
        return type(self)(addresses, totals[kept], sample, max(self.scale, scale), self.is_short)

    @property
    def _sample_size(self) -> int:
        return SHORT_SAMPLE_SIZE if self.is_short else SAMPLE_SIZE

    @property
    def count(self) -> int:
        """Exact while the sample holds them all, and then good to about 1%, or 5% if it is short."""
        seen = float(len(self.sample))
        if seen == self._sample_size:
            seen = max(seen, (seen - 1) * 2.0**64 / float(self.sample[-1]))
        return max(round(seen * self.scale), len(self.packets))

    def heaviest(self, count: int) -> list[str]:
        high, low = self.addresses.T
        order = np.lexsort((low, high, -self.packets))
        return format_addresses(self.addresses[order[:count]])

    def top_prefixes(self) -> list[SourcePrefix]:
        keys, places = distinct(address_keys(prefixes(self.addresses)))
        shares = ratio(sum_by(places, self.packets, len(keys)), self.packets.sum())
        top = []
        for place in np.argsort(-shares, kind="stable")[:_TOP_PREFIXES]:
            members = self.addresses[places == place]
            top.append(
                SourcePrefix(str(Network.prefix(members[0])), len(members), round(float(shares[place]), 4))
            )
        return top
