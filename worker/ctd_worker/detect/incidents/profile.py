"""What an incident's traffic has been like, so that other traffic can be told from it."""

from typing import Self

import numpy as np

from ctd_worker.detect.arrays import Mask, is_in, largest
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.traits import kind_of
from ctd_worker.steps.keys import Keys
from ctd_worker.stored import Part

LEAST_PART = 0.02
"""A kind with a smaller share of a step's attack is no part of the profile."""
SWING = 2.0
"""Traffic is the same as before while it stays within this many times its peak."""

NO_PEERS: Keys = np.empty(0, np.uint64)
_MOST_KINDS = 32


class Profile(Part, frozen=True, tag=3):
    peaks: Peaks
    peers: Keys
    """The sources' keys if they are a few steady senders. Empty for a crowd."""

    @classmethod
    def none(cls) -> Self:
        return cls(Peaks.none(), NO_PEERS)

    @property
    def packets(self) -> float:
        """A second, with every kind at its peak."""
        return float(self.peaks.packets.sum())

    @property
    def sort(self) -> tuple[int, int, int] | None:
        """The protocol, end and service of the heaviest kind."""
        if not len(self.peaks):
            return None
        kind = kind_of(int(self.peaks.kinds[self.peaks.packets.argmax()]))
        return kind.protocol, kind.end, kind.service

    def joined_by(self, peaks: Peaks, peers: Keys) -> Self:
        """With more traffic, and these `peers` in place of its own."""
        joined = self.peaks.joined_by(peaks.where(peaks.packets >= LEAST_PART * peaks.packets.sum()))
        return type(self)(joined.where(largest(joined.packets, _MOST_KINDS)), peers)

    def of_its_peers(self, streams: Streams) -> Mask:
        """The streams in which its peers send what they did before, unless that is now far more."""
        own = is_in(streams.source_keys, self.peers) & is_in(streams.kind.number, self.peaks.kinds)
        return own & bool(streams.rates.packets[own].sum() <= SWING * self.packets)

    def packets_beyond(self, streams: Streams) -> float:
        """How many packets a second of these streams it does not account for."""
        if len(self.peers):
            return float(streams.rates.packets[~self.of_its_peers(streams)].sum())
        now = Peaks.of_streams(streams)
        return float(np.maximum(now.packets - SWING * self.peaks.packets_of(now.kinds), 0).sum())
