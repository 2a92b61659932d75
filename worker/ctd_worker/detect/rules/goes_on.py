"""An attack that has been announced goes on, though no other rule would announce it now."""

from dataclasses import replace

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import KEEPS_OPEN, Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.surplus import Surplus

LEAST_SHARE_OF_PEAK = 0.25
"""A smaller rise in the attack's kinds may be the victim's own traffic, which has grown meanwhile."""


def goes_on(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """The attack's kinds are still well above what was usual before it.

    In time, bots come to look like clients with lasting connections, and the other rules let them go.
    """
    attack = rise.open_attack
    if attack is None:
        return None

    def counted(streams: KnownStreams) -> Mask:
        return attack.holds(streams.kind.number) & ~streams.wanted

    least = LEAST_SHARE_OF_PEAK * float(attack.packets.sum()) / KEEPS_OPEN
    limit = policy.floor.times(max(least / policy.floor.packets, 1.0))
    alarm = Surplus(rise, counted).alarm_above(limit, may_be_clients=True, packets_only=True)
    # At this level it counts only where no other rule has more to say.
    return alarm and replace(alarm, level=KEEPS_OPEN, parts=alarm.parts * (KEEPS_OPEN / alarm.parts.sum()))
