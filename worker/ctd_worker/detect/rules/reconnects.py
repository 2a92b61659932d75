"""Bots that complete their connections, as in an HTTPS flood."""

import math
from collections import defaultdict

import numpy as np

from ctd_worker.detect.arrays import share_of
from ctd_worker.detect.events import Excess
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.quantities import STANDARD_ERRORS
from ctd_worker.detect.rises.alarm import CLIENT_PATIENCE_SECONDS, KEEPS_OPEN, Alarm
from ctd_worker.detect.rises.rise import KindRise, Rise
from ctd_worker.detect.rises.surplus import Surplus
from ctd_worker.steps.kinds import TCP

MOST_PACKETS_IN_A_CONNECTION = 40.0
"""A bot asks once and hangs up, where a browser loads a whole page."""
FEW_VISITORS = 0.02
"""Where the host's usual TCP is less than this share of what it gets now, all of the sources are named."""


def reconnects(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    """A host gains many short connections from sources that keep coming back, and that R does not know.

    The visitors of a flash crowd are as many, but each loads its page and leaves.
    """
    limit, tcp = policy.connection_floor, Surplus(rise, lambda streams: streams.kind.protocol == TCP)
    if not rise.target.is_host or not tcp.may_reach(KEEPS_OPEN * limit, "connections"):
        return None
    if (opened := tcp.sure("connections")) < KEEPS_OPEN * limit:
        return None
    kinds = [each for each in rise.kinds if each.kind.protocol == TCP]
    kind = tcp.streams.kind
    requests = tcp.streams.where((kind.service == _busiest_service(kinds)) & ~kind.is_reply)
    returning = requests.where(requests.acquaintance.reconnected & ~requests.in_known_crowd)
    sources = returning.count_sources()
    sure_share = share_of(sources - STANDARD_ERRORS * math.sqrt(sources), requests.count_sources())
    level = opened * sure_share / limit
    if level < 1:
        rise.note(f"Of {opened:,.0f} more connections/s, under {limit:,.0f} are from sources that return.")
    if level < KEEPS_OPEN:
        return None
    if not _connections_are_short(kinds):
        rise.note("Its connections are as long as those of browsers.")
        return None

    usual, now = sum(each.usual.packets for each in kinds), sum(each.now.packets for each in kinds)
    at_fault = requests if usual <= FEW_VISITORS * now else returning
    traffic = "TCP from sources that keep reconnecting"
    return Alarm(
        target=rise.target,
        rule="sources",
        level=level,
        streams=at_fault,
        parts=np.full(len(at_fault), level / len(at_fault)),
        excess=Excess(traffic, "connections_per_second", round(level * limit, 1), limit),
        patience=CLIENT_PATIENCE_SECONDS,
        may_be_clients=True,
    )


def _busiest_service(kinds: list[KindRise]) -> int:
    """The one that has gained most connections."""
    gained: defaultdict[int, float] = defaultdict(float, {0: 0.0})
    for each in kinds:
        gained[each.kind.service] += each.recent.above(each.usual).connections
    return max(sorted(gained), key=gained.__getitem__)


def _connections_are_short(kinds: list[KindRise]) -> bool:
    gains = [each.recent.above(each.usual) for each in kinds]
    packets, connections = sum(gain.packets for gain in gains), sum(gain.connections for gain in gains)
    return packets <= MOST_PACKETS_IN_A_CONNECTION * connections
