"""A flood of session packets that its victim never answers, where the exporter would show it if it did."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.selections import from_a_crowd
from ctd_worker.detect.rises.surplus import Surplus

FLOORS = 3.0
"""Below this, answers may be missing from the samples by chance."""
MOST_ANSWERS = 0.005
"""Packets sent back for each one received. Even a download that acknowledges sparingly sends more."""


def unanswered(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """Many strangers send session packets, lasting connections or not, and next to nothing goes back."""
    if not rise.target.is_host or not rise.answers_are_seen:
        return None

    def counted(streams: KnownStreams) -> Mask:
        of_strangers = ~streams.kind.needs_no_handshake & ~streams.wanted & ~streams.regular
        return from_a_crowd(streams, of_strangers, policy.source_floor)

    limit = policy.floor.times(FLOORS)
    alarm = Surplus(rise, counted).alarm_above(limit, may_be_clients=True, packets_only=True)
    if alarm is None:
        return None
    if rise.sessions_are_known and not alarm.streams.kind.is_reply.all():
        rise.note("It may be a flash crowd, whose answers are exported later or leave by another path.")
        return None
    if rise.sent_back_to(alarm.streams) > MOST_ANSWERS * alarm.streams.rates.packets.sum():
        rise.note("The host answers these sources.")
        return None
    return alarm
