"""Reflection, fragments, ICMP or SYNs that were under way when the detector started."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.surplus import Surplus
from ctd_worker.steps.kinds import TCP

FLOORS = 3.0
"""With no past to go by, the limit must be above what a busy host may normally receive of these."""
HALF_OPEN_SHARE = 0.7
"""SYNs and resets count only where they are this share of a host's packets. A busy server gets many of them,
but among far more other packets."""


def unsolicited_from_the_start(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    if not rise.has_no_past:
        return None
    return Surplus(rise, _plainly_unsolicited, from_the_start=True).alarm_above(policy.floor.times(FLOORS))


def _plainly_unsolicited(streams: KnownStreams) -> Mask:
    half_open = streams.kind.unsolicited & (streams.kind.protocol == TCP)
    by_themselves = streams.host_totals(streams.packets * half_open) >= HALF_OPEN_SHARE * streams.host_totals(
        streams.packets
    )
    plain: Mask = streams.kind.unsolicited & (~half_open | by_themselves)
    return plain & streams.rate_has_no_past & ~streams.wanted
