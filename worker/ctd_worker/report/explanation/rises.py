"""In which steps there is something to explain.

The detector keeps no past for traffic that is exempt, and never looks at a small rise. So this has a mean of
its own, which only chooses the steps.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ctd_worker.detect.baselines.usual_rates import MEAN_SECONDS
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.policy import DEFAULT_FLOOR, TargetPolicy
from ctd_worker.detect.quantities import Amounts
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.report.wording import quantity
from ctd_worker.steps import rows as layout

LEAST_GROWTH = 1.5
LEAST_FLOORS = 0.05
"""Of the default floor or the host's, whichever is lower, so that a floor that was set too high shows."""
LEAST_SOURCE_FLOORS = 0.25
STANDARD_ERRORS = 3.5
"""Fewer would make a steady host rise now and then by chance."""


class HostRate(NamedTuple):
    """Packets and bits a second, and the sources in a step."""

    packets: float
    bits: float
    sources: float
    for_each_sample: float
    """The packets a second that one sampled packet stands for."""

    @classmethod
    def of(cls, streams: Streams) -> Self:
        """By their records, so that traffic counts though it is not watched."""
        inflow = streams.inflow
        amounts = Amounts(layout.counts(inflow.rows)[streams.places].T) * (
            inflow.weight[streams.places] * streams.scale / inflow.seconds
        )
        packets, steps = float(amounts.packets.sum()), np.maximum(streams.lasted, inflow.steps)
        grain = float(amounts.packets @ ((streams.sampling - 1) / steps)) / inflow.seconds
        return cls(
            packets, 8 * float(amounts.bytes.sum()), streams.count_sources(), packets and grain / packets
        )

    def __str__(self) -> str:
        return rates(self.packets, self.bits)


def rates(packets: float, bits: float) -> str:
    return f"{quantity(packets)} pkt/s" + (f" and {quantity(bits, 'bit/s')}" if bits else "")


class HostMean:
    """One host's mean in one direction."""

    def __init__(self, settings: DetectorSettings) -> None:
        self._settings, self._kept = settings, settings.memory(MEAN_SECONDS)
        self._sums, self._weight = np.zeros(3), 0.0
        self.peak: HostRate | None = None
        """None until the host is seen."""

    @property
    def mean(self) -> HostRate:
        packets, bits, sources = (self._sums / (self._weight or 1)).tolist()
        return HostRate(packets, bits, sources, 0.0)

    def has_risen(self, now: HostRate, policy: TargetPolicy) -> bool:
        """The first step has nothing to rise from. Only the detector can make something of it."""
        if not self._weight:
            return False
        mean, floor = self.mean, np.minimum(policy.floor, DEFAULT_FLOOR)
        # The mean of the first few steps is uncertain too.
        errors = STANDARD_ERRORS * math.sqrt(1 + (1 - self._kept) / self._weight)
        luck = errors * math.sqrt(now.for_each_sample * (now.packets + mean.packets) / 2)
        lucks = (luck, luck * now.bits / max(now.packets, 1), errors * math.sqrt(now.sources))
        least = (*(LEAST_FLOORS * floor), LEAST_SOURCE_FLOORS * policy.source_floor)
        return any(
            new - old > max(*bars, (LEAST_GROWTH - 1) * old)
            for new, old, *bars in zip(now[:3], mean[:3], lucks, least, strict=True)
        )

    def learn(self, now: HostRate, steps: int, *, rose: bool) -> None:
        """A rise is learned at the pace of a full memory, or an early one would soon pass for usual."""
        kept = self._kept**steps
        if rose and self._weight:
            self._sums = kept * self._sums + (1 - kept) * self._weight * np.array(now[:3])
        else:
            self._sums = kept * self._sums + (1 - kept) * np.array(now[:3])
            self._weight = kept * self._weight + 1 - kept
        if now.packets and (self.peak is None or now.packets > self.peak.packets):
            self.peak = now
