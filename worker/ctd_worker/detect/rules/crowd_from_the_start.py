"""A crowd that was there when the detector started, and so cannot stand out from the past."""

from ctd_worker.detect.measure.sources import FULLY_SUSPECT
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.strangers import crowd_alarm

FLOORS = 3.0
"""With no past to go by, the limit must be above the scanners and stray packets that any host gets."""
HOSTILE_SHARE = 0.7
"""The share of all of the host's sources that the crowd must be."""


def crowd_from_the_start(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """Most of a host's sources send what nobody asks for, and what no client sends."""
    if not rise.target.is_host:
        return None
    streams, floor = rise.streams, FLOORS * policy.source_floor
    hostile = streams.source_has_no_past & streams.kind.unsolicited & (streams.suspicion == FULLY_SUSPECT)
    if streams.presence[hostile].sum() < max(floor, HOSTILE_SHARE * streams.presence.sum()):
        return None
    return crowd_alarm(rise, allowed=0.0, floor=floor, from_the_start=True)
