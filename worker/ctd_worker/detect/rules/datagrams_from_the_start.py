"""A flood of UDP, GRE or the like that was under way when the detector started."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.selections import of_one_size
from ctd_worker.detect.rises.surplus import Surplus

FLOORS = 3.0
"""With no past to go by, the limit must be above an ordinary video stream, which also has one size."""


def datagrams_from_the_start(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """A host receives nearly nothing but packets of one size that need no handshake."""
    if not rise.has_no_past:
        return None
    surplus = Surplus(rise, _uniform_datagrams, from_the_start=True)
    return surplus.alarm_above(policy.floor.times(FLOORS), may_be_clients=True)


def _uniform_datagrams(streams: KnownStreams) -> Mask:
    return streams.rate_has_no_past & ~streams.wanted & streams.kind.needs_no_handshake & of_one_size(streams)
