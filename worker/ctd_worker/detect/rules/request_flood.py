"""A flood of packets that may or may not be in a session: QUIC requests, and small TCP without flags."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.selections import outside_connections
from ctd_worker.detect.rises.surplus import Surplus


def request_flood(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """Many sources send such packets outside any lasting connection, in a mix that is new to the network."""
    if not any(each.kind.may_be_in_session for each in rise.kinds):
        return None
    if rise.sessions_are_known:
        rise.note("Its sessions are a known mix, as those of a flash crowd are.")
        return None

    def counted(streams: KnownStreams) -> Mask:
        return streams.kind.may_be_in_session & outside_connections(streams, policy.source_floor)

    return Surplus(rise, counted).alarm_above(policy.floor, may_be_clients=rise.mix_is_known)
