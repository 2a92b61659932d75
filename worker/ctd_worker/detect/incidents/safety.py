"""Whether a filter is `safe`, which means that a router may discard what it matches.

It is safe if it meets every one of the `CONDITIONS` at the end of this file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ctd_worker.detect.arrays import Floats, Mask, share_of
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import Filter
from ctd_worker.detect.incidents.packets import ANY, PacketGroups
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.measure.traits import PORTS_UNKNOWN, KindColumns
from ctd_worker.steps import kinds as k

MOST_COLLATERAL = 0.02
"""The share of the victim's normal packets that a safe filter may take."""
LEAST_SERVICE_PPS = 1 / 16
"""A port that usually receives this many requests a second is one of the victim's services."""

_VITAL = PacketGroups.of_kinds(
    {
        k.make_kinds(k.TCP, k.NO_SERVICE, PORTS_UNKNOWN, k.SYN_ONLY): ANY,
        k.make_kinds(k.TCP, k.NO_SERVICE, PORTS_UNKNOWN, k.SYN_ACK): ANY,
        k.make_kinds(k.TCP, k.FROM_SERVICE, k.OTHER_LOW_PORT, k.BARE): ANY,
        k.make_kinds(k.TCP, k.TO_SERVICE, k.OTHER_LOW_PORT, k.BARE): ANY,
        k.make_kinds(k.UDP, k.FROM_SERVICE, k.SERVICES.index(443), k.BARE): ANY,
        k.make_kinds(k.ICMPV6, k.NO_SERVICE, PORTS_UNKNOWN, k.BARE): ANY,
        k.make_kinds(k.UDP, k.FROM_SERVICE, k.SERVICES.index(53), k.BARE): (0, k.SIZE_LIMITS[k.MEDIUM]),
        k.make_kinds(k.UDP, k.FROM_SERVICE, k.SERVICES.index(123), k.BARE): (0, k.SIZE_LIMITS[k.BARE]),
    }
)
"""What any host may depend on, though samples seldom show it: handshakes, sessions, DNS and time."""


@dataclass(frozen=True)
class Proposal:
    """A filter, and what is known of the victim that it would be applied to."""

    rule: Filter
    sighting: Sighting
    hits: Mask
    """Which of the attackers' streams it matches."""
    usual: UsualMix | None
    """None if the victim has no known past."""
    needs: UsualMix
    """What else it is known to receive, such as at other times of the week."""

    @property
    def only_strangers(self) -> bool:
        """It lists its sources, and none of them is a regular client. So it matches nothing that is usual."""
        return bool(self.rule.sources) and not self.sighting.regular[self.hits].any()

    @cached_property
    def usual_taken(self) -> Floats:
        """The packets a second that it takes of each usual kind. A kind that it touches counts whole."""
        usual = self.usual or UsualMix.none()
        touched = PacketGroups.of_usual(usual).matched(self.rule) > 0
        return usual.by_kind.packets * (touched & (not self.only_strangers))

    @property
    def usual_share(self) -> float:
        return share_of(self.usual_taken.sum(), self.usual.by_kind.packets.sum()) if self.usual else 0.0

    @cached_property
    def touches_needs(self) -> bool:
        return not self.only_strangers and bool(PacketGroups.of_usual(self.needs).matched(self.rule).any())


def rests_on_evidence(proposal: Proposal) -> bool:
    """The victim's past is known, or the filter matches only what nobody asks for."""
    if proposal.usual is not None:
        return True
    return not proposal.rule.sources and bool(
        proposal.sighting.attackers.kind.unsolicited[proposal.hits].all()
    )


def lists_no_regular_client(proposal: Proposal) -> bool:
    return not proposal.rule.sources or proposal.only_strangers


def spares_what_any_host_needs(proposal: Proposal) -> bool:
    return proposal.only_strangers or not _VITAL.matched(proposal.rule).any()


def takes_little_normal_traffic(proposal: Proposal) -> bool:
    return proposal.usual_share <= MOST_COLLATERAL


def spares_the_victims_services(proposal: Proposal) -> bool:
    requests = KindColumns((proposal.usual or UsualMix.none()).kinds).is_request
    return not (proposal.usual_taken[requests] >= LEAST_SERVICE_PPS).any()


def spares_what_the_victim_needs_at_times(proposal: Proposal) -> bool:
    return not proposal.touches_needs


CONDITIONS: dict[Callable[[Proposal], bool], str] = {
    rests_on_evidence: "Too little is known of what the victim normally receives.",
    lists_no_regular_client: "Some of these sources are regular clients of the victim.",
    takes_little_normal_traffic: "It matches traffic that the victim normally receives.",
    spares_the_victims_services: "It matches requests to one of the victim's services.",
    spares_what_the_victim_needs_at_times: "It matches traffic that the victim receives at other times.",
    spares_what_any_host_needs: "It matches what any host needs, such as handshakes or DNS answers.",
}
"""Each with the `reason` of a filter that fails it. The first that fails is told."""


class Verdict(NamedTuple):
    safe: bool
    reason: str


def judge(proposal: Proposal) -> Verdict:
    for condition, objection in CONDITIONS.items():
        if not condition(proposal):
            return Verdict(False, objection)
    if proposal.only_strangers:
        return Verdict(True, "It lists only sources that were no clients of the victim.")
    if proposal.usual is None:
        return Verdict(True, "It matches only traffic that no host asks for.")
    return Verdict(True, "It matches next to nothing that the victim is known to receive.")
