"""A flood of packets that claim to be in a session, such as an ACK flood."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.selections import outside_connections
from ctd_worker.detect.rises.surplus import Surplus

FLOORS = 5.0
"""Real sessions are that fast. Only packets count, since a download reaches any number of bits."""


def session_flood(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """Many sources send session packets outside any lasting connection, in a mix that is new here."""

    def counted(streams: KnownStreams) -> Mask:
        return streams.kind.in_session & outside_connections(streams, policy.source_floor)

    limit = policy.floor.times(FLOORS)
    alarm = Surplus(rise, counted).alarm_above(limit, may_be_clients=True, packets_only=True)
    if alarm and rise.sessions_are_known:
        rise.note("Its sessions are a known mix, as those of a flash crowd are.")
        return None
    return alarm
