"""An ACK flood or the like that was under way when the detector started."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.selections import of_one_size, outside_connections
from ctd_worker.detect.rises.surplus import Surplus
from ctd_worker.steps.kinds import FULL

FLOORS = 15.0
"""With no past to go by, the limit must be above the transfers of a busy host, which also have one size."""


def sessions_from_the_start(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """A host receives nearly nothing but session packets of one size, outside any lasting connection."""
    if not rise.has_no_past:
        return None

    def counted(streams: KnownStreams) -> Mask:
        is_reply, is_full = streams.kind.is_reply, streams.kind.shape == FULL
        # Downloads have one size by nature, and the subscribers of a prefix may do nothing else.
        downloads: Mask = is_reply & is_full if rise.target.is_host else is_reply | is_full
        return (
            streams.rate_has_no_past
            & ~downloads
            & outside_connections(streams, policy.source_floor)
            & of_one_size(streams)
        )

    surplus = Surplus(rise, counted, from_the_start=True)
    return surplus.alarm_above(policy.floor.times(FLOORS), may_be_clients=True, packets_only=True)
