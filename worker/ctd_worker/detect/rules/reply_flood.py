"""A flood that looks like downloads: session packets from the ports of web servers and the like."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.selections import outside_connections
from ctd_worker.detect.rises.surplus import Surplus

FLOORS = 15.0
"""A NAT's address really does receive replies from many servers at once, so the limit is high."""


def reply_flood(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """A host gains a great many replies from many sources, though their mix is a normal one."""
    if not rise.target.is_host:
        return None

    def counted(streams: KnownStreams) -> Mask:
        replies = streams.kind.in_session & streams.kind.is_reply
        return replies & outside_connections(streams, policy.source_floor)

    limit = policy.floor.times(FLOORS)
    alarm = Surplus(rise, counted).alarm_above(limit, may_be_clients=True, packets_only=True)
    return alarm if alarm and rise.sessions_are_known else None
