"""A flood of packets that need no handshake: reflection, UDP, SYN, ICMP, GRE and the like."""

from ctd_worker.detect.arrays import Mask, is_in, share_of
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.measure.peers import from_few_peers
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.surplus import Surplus
from ctd_worker.steps.kinds import FULL, SERVICES, UDP

KNOWN_MIX_FLOORS = 3.0
"""For more of something normal. Busy moments reach one or two floors."""
FLASH_CROWD_SHARE = 0.7
"""A known mix with this share of its gain in sessions is a flash crowd."""
TUNNEL_FLOORS = 5.0
"""For what may be a tunnel. Real ones are that fast."""
TUNNEL_SHARE = 0.9
"""The share of the gain, in bits, that its peers must carry for it to be taken for a tunnel."""
MOST_FRAGMENTS = 8.0
"""Later fragments for each first one in a tunnel. A jumbo frame makes six."""

_PORT_80 = SERVICES.index(80)


def flood(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """A mix that is new to the network alarms at one floor, at once. A known one must be larger, and last."""
    surplus = Surplus(rise, _unwanted_without_handshake)
    if not surplus.is_near(policy.floor):
        return None
    if rise.mix_is_known and _is_mostly_sessions(rise):
        rise.note(
            "It is a known mix of mostly sessions: a flash crowd, which brings SYNs and lookups with it."
        )
        return None
    floors = 1.0
    if _may_be_a_tunnel(rise, surplus):
        rise.note("It comes from a few known peers or in one flow of full packets, and may be a tunnel.")
        floors = TUNNEL_FLOORS
    elif rise.mix_is_known:
        rise.note("It is a known mix: more of what this host, or others here, normally receive.")
        floors = KNOWN_MIX_FLOORS
    return surplus.alarm_above(policy.floor.times(floors), may_be_clients=rise.mix_is_known)


def _unwanted_without_handshake(streams: KnownStreams) -> Mask:
    kind = streams.kind
    counted = kind.needs_no_handshake & ~streams.wanted
    # Some servers send QUIC from port 80. Floods choose that port too, so only known servers are excused.
    from_port_80 = (kind.protocol == UDP) & kind.is_reply & (kind.service == _PORT_80)
    return counted & ~(from_port_80 & streams.regular) if from_port_80.any() else counted


def _is_mostly_sessions(rise: Rise) -> bool:
    in_sessions = sum(each.gained.packets for each in rise.kinds if not each.kind.needs_no_handshake)
    return in_sessions > FLASH_CROWD_SHARE * sum(each.gained.packets for each in rise.kinds)


def _may_be_a_tunnel(rise: Rise, surplus: Surplus) -> bool:
    """The gain comes from a few known peers, or is one stranger's flow of full packets.

    Seen in one direction, a VPN's download is just that. The fragments that these peers send are part of it.
    """
    if not rise.rate_rose or not rise.target.is_host:
        return False
    streams, kind = surplus.streams, surplus.streams.kind
    full = kind.shape == FULL
    # Tunnels to a low port exist, but small requests to one are what a flood on its service is made of.
    carrying = ~kind.unsolicited & (~kind.is_request | full)
    if not (carrying | kind.is_later_fragment).any():
        return False
    # A flow cache exports the fragments by themselves, and may do so in another step than their flow.
    known = from_few_peers(streams, (carrying | kind.is_later_fragment) & streams.regular)
    stranger = from_few_peers(streams, carrying & full & streams.one_connection & ~kind.is_request, most=1)
    return any(
        _share_of_gain(rise, surplus, flows) > TUNNEL_SHARE
        for flows in (known, _with_fragments(streams, stranger))
        if flows.any()
    )


def _with_fragments(streams: KnownStreams, flows: Mask) -> Mask:
    theirs = streams.kind.is_later_fragment & is_in(streams.source_keys, streams.source_keys[flows])
    too_many = streams.packets[theirs].sum() > MOST_FRAGMENTS * streams.packets[flows].sum()
    return flows if too_many else flows | theirs


def _share_of_gain(rise: Rise, surplus: Surplus, flows: Mask) -> float:
    bits, kinds = surplus.streams.rates.bits[flows], surplus.streams.kind.number[flows]
    gains = {
        each.kind.number: each.gained.bits * share
        for each, share in zip(rise.kinds, surplus.shares, strict=True)
    }
    carried = sum(min(bits[kinds == kind].sum(), gain) for kind, gain in gains.items())
    return share_of(carried, sum(gains.values()))
