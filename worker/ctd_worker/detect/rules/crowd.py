"""A crowd of sources that a target neither knows nor talks with, however little they send."""

from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.strangers import PREFIX_SOURCE_FLOORS, crowd_alarm


def crowd(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """The suspect sources that R does not know are a floor more than the target's past accounts for.

    The floor is `--min-sources`. `crowd_alarm` weighs the sources, and sets how long the crowd must last.
    """
    if rise.usual_suspects is None:
        return None
    floors = 1.0 if rise.target.is_host else PREFIX_SOURCE_FLOORS
    return crowd_alarm(rise, allowed=rise.usual_suspects, floor=floors * policy.source_floor)
