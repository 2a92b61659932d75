"""Whether a filter is `safe`, which means that a router may discard what it matches.

It is safe if it meets every one of the `CONDITIONS` at the end of this file. If the traffic that it is aimed
at may itself be wanted, `provisos.py` then lowers the word to `safe_if_attack`.

`collateral.py` works out which wanted packets a filter touches. *Unsolicited* traffic is what no host asks
for much of: large answers from services that reflect, fragments, ICMP, and TCP outside any connection.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ctd_worker.detect.arrays import Floats, Mask, share_of
from ctd_worker.detect.events import Filter
from ctd_worker.detect.incidents.collateral import Collateral
from ctd_worker.detect.incidents.newcomers import may_be_new_clients
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.steps import kinds as k

MOST_COLLATERAL = 0.02
"""The share of the victim's normal packets that a safe filter may take."""
LEAST_SERVICE_PPS = 1 / 16
"""A port that usually receives this many requests a second is one of the victim's services."""

NEEDED_AT_TIMES = "It matches traffic that the victim receives at other times, or has begun to receive."


@dataclass(frozen=True)
class Proposal:
    """A filter, and what is known of the victim that it would be applied to."""

    filter: Filter
    sighting: Sighting
    hits: Mask
    """Which of the attackers' streams it matches."""
    collateral: Collateral
    forged: bool

    @property
    def only_strangers(self) -> bool:
        """It lists its sources, and none of them is a regular client. So it matches nothing that is usual."""
        return bool(self.filter.sources) and not self.sighting.regular[self.hits].any()

    @cached_property
    def usual_taken(self) -> Floats:
        """The packets a second that it takes of each usual kind. A kind that it touches counts whole."""
        touched = self.collateral.usual_touched(self.filter)
        return self.collateral.usual.by_kind.packets * (touched & (not self.only_strangers))

    @property
    def usual_share(self) -> float:
        return share_of(self.usual_taken.sum(), self.collateral.usual.by_kind.packets.sum())


def rests_on_evidence(proposal: Proposal) -> bool:
    """The victim's past is known, or the filter matches only what nobody asks for.

    Fragments may be a tunnel's, unless they come with a reflection. Some host of a prefix needs its ICMP.
    There is no past in the warm-up, nor for a flood that was there from the start.
    """
    if proposal.collateral.has_past:
        return True
    kind = proposal.sighting.attackers.kind
    reflected, later = kind.unsolicited & kind.is_reply & (kind.protocol == k.UDP), kind.is_later_fragment
    plain = reflected | later if reflected.any() else reflected
    if proposal.sighting.victim.is_host:
        plain = plain | (kind.unsolicited & ~later)
    return not proposal.filter.sources and bool(plain[proposal.hits].all())


def lists_no_regular_client(proposal: Proposal) -> bool:
    """If it lists sources, none of them came to the victim before the attack."""
    return not proposal.filter.sources or proposal.only_strangers


def takes_little_normal_traffic(proposal: Proposal) -> bool:
    """Of what the victim received in the 10 minutes before the attack."""
    return proposal.usual_share <= MOST_COLLATERAL


def spares_the_victims_services(proposal: Proposal) -> bool:
    """A service counts however small its share, as a few SYNs open all connections."""
    requests = KindColumns(proposal.collateral.usual.kinds).is_request
    return not (proposal.usual_taken[requests] >= LEAST_SERVICE_PPS).any()


def spares_what_is_trusted_or_ignored(proposal: Proposal) -> bool:
    """In this step: what `--trust` sources send, what `--ignore` hosts get, and false alarms' traffic."""
    return not proposal.collateral.touches_unwatched(proposal.filter)


def spares_what_the_victim_needs_at_times(proposal: Proposal) -> bool:
    """At any hour of the last week, in an earlier doubt, or from clients who came during the attack."""
    return proposal.only_strangers or not proposal.collateral.touches_needs(proposal.filter)


def spares_what_any_host_needs(proposal: Proposal) -> bool:
    """Handshakes, sessions, DNS, time and ICMPv6, whether or not the samples show them."""
    return proposal.only_strangers or not proposal.collateral.touches_vital(proposal.filter)


def spares_known_peers(proposal: Proposal) -> bool:
    """Where a few regular clients send most of the rise, it may be their tunnel."""
    return not (proposal.sighting.known_peers & proposal.hits).any()


def spares_what_may_be_new_clients(proposal: Proposal) -> bool:
    """Many slow, steady sources may be the players of a server that has just been started."""
    usual = proposal.collateral.usual
    return not may_be_new_clients(proposal.sighting, proposal.hits, usual, forged=proposal.forged)


CONDITIONS: dict[Callable[[Proposal], bool], str] = {
    rests_on_evidence: "Too little is known of what the victim normally receives.",
    lists_no_regular_client: "Some of these sources are regular clients of the victim.",
    takes_little_normal_traffic: "It matches traffic that the victim normally receives.",
    spares_the_victims_services: "It matches requests to one of the victim's services.",
    spares_what_is_trusted_or_ignored: "It matches traffic that is trusted, ignored or expected.",
    spares_what_the_victim_needs_at_times: NEEDED_AT_TIMES,
    spares_what_any_host_needs: "It matches what any host needs, such as handshakes or DNS answers.",
    spares_known_peers: "The traffic comes from a few peers that the victim already had.",
    spares_what_may_be_new_clients: "The sources may be the clients of a service that is new to the victim.",
}
"""Each with the `reason` of a filter that fails it. The first that fails is told."""


class Safety(NamedTuple):
    safe: bool
    reason: str


def judge(proposal: Proposal) -> Safety:
    for condition, objection in CONDITIONS.items():
        if not condition(proposal):
            return Safety(False, objection)
    if proposal.only_strangers:
        return Safety(True, "It lists only sources that were no clients of the victim.")
    if not proposal.collateral.has_past:
        return Safety(True, "It matches only traffic that no host asks for.")
    return Safety(True, "It matches next to nothing that the victim is known to receive.")
