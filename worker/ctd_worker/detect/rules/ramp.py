"""A flood that grew too slowly to stand out from the last minutes, or that hides behind a busy hour."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.measure.peers import from_few_peers
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.surplus import Surplus
from ctd_worker.steps.kinds import TCP

UNSOLICITED_FLOORS = 2.0
"""One day differs from the next by more than one minute does, so the limits are above those of a flood."""
OTHER_FLOORS = 3.0
TRANSFER_FLOORS = 5.0
"""For what may be transfers or tunnels. Real ones are that fast."""
TRANSFER_SHARE = 0.7
"""The share of the packets that a few peers must send to be taken for that."""
HALF_OPEN_SHARE = 0.5
"""SYNs and resets count only where they are this share of a host's TCP. A busy day brings them too."""


def ramp(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """Packets that need no handshake are far above what came at this time on earlier days."""
    if not rise.is_above_earlier_days:
        return None
    everything = Surplus(rise, _without_handshake, crept_in=True)
    if _may_be_transfers(everything.streams):
        return everything.alarm_above(policy.floor.times(TRANSFER_FLOORS), may_be_clients=True)
    unsolicited = Surplus(rise, lambda each: _without_handshake(each) & each.kind.unsolicited, crept_in=True)
    alarms = (
        unsolicited.alarm_above(policy.floor.times(UNSOLICITED_FLOORS), may_be_clients=True),
        everything.alarm_above(policy.floor.times(OTHER_FLOORS), may_be_clients=True),
    )
    return max(filter(None, alarms), key=lambda alarm: alarm.level, default=None)


def _without_handshake(streams: KnownStreams) -> Mask:
    counted = streams.kind.needs_no_handshake & ~streams.wanted
    tcp = streams.packets * (streams.kind.protocol == TCP)
    among_clients = streams.host_totals(tcp * counted) < HALF_OPEN_SHARE * streams.host_totals(tcp)
    chosen: Mask = counted & ~(among_clients & (tcp > 0))
    return chosen


def _may_be_transfers(streams: KnownStreams) -> bool:
    peers = from_few_peers(streams, ~streams.kind.is_reply | ~streams.kind.unsolicited)
    return bool(streams.packets[peers].sum() > TRANSFER_SHARE * streams.packets.sum())
