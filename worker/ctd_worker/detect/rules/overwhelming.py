"""A host gains so many packets that neither their mix nor its answers excuse them."""

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.surplus import Surplus

FLOORS = 100.0
"""At the default floor, this is over 10 Gbit/s of full packets."""


def overwhelming(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    if not rise.target.is_host:
        return None
    return Surplus(rise, _everything).alarm_above(policy.floor.times(FLOORS), packets_only=True)


def _everything(streams: KnownStreams) -> Mask:
    return np.ones(len(streams), bool)
