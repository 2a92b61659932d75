"""What each destination received in one step."""

from dataclasses import dataclass
from functools import cached_property
from ipaddress import ip_network
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import IPV4_MAPPED
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Keys, address_keys, run_starts
from ctd_worker.steps.rows import counts
from ctd_worker.steps.slab import Slab, estimate_totals


def address_range(victim: str) -> Addresses:
    """The first and the last address of a host or a network."""
    network = ip_network(victim, strict=False)
    mapped = IPV4_MAPPED if network.version == 4 else 0
    return np.array([divmod(mapped | int(network[end]), 2**64) for end in (0, -1)], np.uint64)


@dataclass(frozen=True)
class Arrivals:
    """A merged slab with its totals by destination. A network is given as its `address_range`."""

    slab: Slab
    starts: NDArray[np.intp]
    """Each destination's first row."""
    totals: NDArray[np.float64]
    """Shape (destinations, 3): packets, bits and sources in the step, with what was shed."""

    @classmethod
    def of(cls, slab: Slab) -> Self:
        sources, sums = estimate_totals(slab)
        starts = run_starts(*slab.dst.T).nonzero()[0]
        return cls(slab, starts, np.column_stack([sums[:, 2], sums[:, 3] * 8, sources]))

    def volume(self, network: Addresses) -> tuple[float, float]:
        """The packets and bits that a network received."""
        packets, bits, _ = self.totals[self._within(network)].sum(axis=0).tolist()
        return packets, bits

    def at(self, network: Addresses) -> tuple[NDArray[np.float64], Keys, NDArray[np.float64]]:
        """For the destinations of one network: their totals, their sources' keys, and each one's packets."""
        inside = self._within(network)
        rows = inside.repeat(np.diff(self.starts, append=len(self.slab))).nonzero()[0]
        sources = address_keys(self.slab.src[rows])
        keys, owners = np.unique(sources, return_inverse=True)
        pairs = int(run_starts(sources, *self.slab.dst[rows].T).sum())  # a pair may have several rows
        totals = self.totals[inside].sum(axis=0)
        totals[2] *= len(keys) / max(pairs, 1)  # a source counts once, however many hosts it reached
        packets = np.bincount(owners, counts(self.slab.rows)[rows, 2], len(keys))
        return totals, keys, packets.astype(np.float64)

    @cached_property
    def _destinations(self) -> Addresses:
        """Shape (2, destinations): the high halves, and the low ones."""
        return self.slab.dst.T.take(self.starts, axis=1)

    def _within(self, network: Addresses) -> NDArray[np.bool_]:
        (high, low), (first, last) = self._destinations, network
        inside: NDArray[np.bool_] = (
            (high >= first[0]) & (high <= last[0]) & (low >= first[1]) & (low <= last[1])
        )
        return inside
