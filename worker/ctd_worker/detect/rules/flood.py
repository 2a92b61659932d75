"""A flood of packets that need no handshake: reflection, UDP, SYN, ICMP, GRE and the like."""

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.surplus import Surplus
from ctd_worker.steps.kinds import FULL

KNOWN_MIX_FLOORS = 3.0
"""For more of something normal. Busy moments reach one or two floors."""
FLASH_CROWD_SHARE = 0.7
"""A known mix with this share of its gain in sessions is a flash crowd."""
TUNNEL_FLOORS = 5.0
"""For what may be a tunnel. Real ones are that fast."""
TUNNEL_SHARE = 0.9
"""The share of the gain, in bits, that one peer's flow must carry to be taken for a tunnel."""


def flood(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """A mix that is new to the network alarms at one floor, at once. A known one must be larger, and last."""
    if rise.mix_is_known and _is_mostly_sessions(rise):
        return None  # A flash crowd brings its SYNs and lookups with it.
    surplus = Surplus(rise, _unwanted_without_handshake)
    if _may_be_a_tunnel(rise, surplus):
        floors = TUNNEL_FLOORS
    else:
        floors = KNOWN_MIX_FLOORS if rise.mix_is_known else 1.0
    return surplus.alarm_above(policy.floor.times(floors), may_be_clients=rise.mix_is_known)


def _unwanted_without_handshake(streams: KnownStreams) -> Mask:
    return streams.kind.needs_no_handshake & ~streams.wanted


def _is_mostly_sessions(rise: Rise) -> bool:
    in_sessions = sum(each.gained.packets for each in rise.kinds if not each.kind.needs_no_handshake)
    return in_sessions > FLASH_CROWD_SHARE * sum(each.gained.packets for each in rise.kinds)


def _may_be_a_tunnel(rise: Rise, surplus: Surplus) -> bool:
    """The gain is one peer's flow of full packets. Seen in one direction, a VPN's download is just that."""
    full = [each for each in rise.kinds if each.kind.shape == FULL and each.gained.bits]
    if not full or not rise.target.is_host:
        return False
    streams, kind = surplus.streams, surplus.streams.kind
    flows = streams.where(
        (kind.shape == FULL) & streams.one_connection & ~kind.unsolicited & ~kind.is_request
    )
    gains = {
        each.kind.number: each.gained.bits * share
        for each, share in zip(rise.kinds, surplus.shares, strict=True)
    }
    by_one_peer = max(
        min(flows.rates.bits[flows.kind.number == each.kind.number].max(initial=0), gains[each.kind.number])
        for each in full
    )
    return bool(by_one_peer > TUNNEL_SHARE * sum(gains.values()))
