"""Choosing the filters that together match an attack."""

import numpy as np
from msgspec.structs import replace

from ctd_worker.detect.arrays import Floats, share_of
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import Filter
from ctd_worker.detect.incidents.candidates import candidates_for
from ctd_worker.detect.incidents.packets import TYPICAL_FLAGS, PacketGroups
from ctd_worker.detect.incidents.safety import Proposal, judge
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.steps.kinds import make_kinds

MOST_FILTERS = 8

NEGLIGIBLE_SHARE = 0.02
"""A part of the attack that is smaller than this gets no filter, unless it reaches the next figure."""
ALWAYS_FILTERED_PPS = 2500.0
LEAST_REMAINDER = 0.1
"""Parts that are each too small for a filter get one by protocol, if together they are this share."""


class FilterMaker:
    """Makes and rates filters for the attackers of one step."""

    def __init__(self, sighting: Sighting, usual: UsualMix | None, needs: UsualMix, *, forged: bool) -> None:
        """`Proposal` explains `usual` and `needs`."""
        self._sighting, self._usual, self._needs, self._forged = sighting, usual, needs, forged
        self._attack, self._packets = PacketGroups.of_streams(sighting.attackers), sighting.attackers.packets

    def passing(self, filters: list[Filter]) -> Floats:
        """Each attacking stream's packets that none of the filters match."""
        return self._packets * self._attack.unmatched(filters)

    def make(self) -> list[Filter]:
        """A filter for the heaviest sort of packets that still passes, until what is left is negligible."""
        kind, total = self._attack.kind, self._packets.sum()
        # A sort is a kind without its class of size.
        handshake = kind.shape * np.isin(kind.shape, list(TYPICAL_FLAGS))
        _, sorts = np.unique(
            make_kinds(kind.protocol, kind.end, kind.service, handshake), return_inverse=True
        )
        least = min(NEGLIGIBLE_SHARE * total, ALWAYS_FILTERED_PPS * self._sighting.seconds)
        filters: list[Filter] = []
        tried = np.zeros(len(sorts), bool)
        while len(filters) < MOST_FILTERS and (left := self.passing(filters) * ~tried).sum() > least:
            chosen = sorts == np.bincount(sorts, left).argmax()
            out_of_room = len(filters) == MOST_FILTERS - 1 and left[~chosen].sum() > least
            if left[chosen].sum() < least or out_of_room:
                if left.sum() < LEAST_REMAINDER * total:
                    break
                chosen = (kind.protocol == np.bincount(kind.protocol, left).argmax()) & (left > 0)
            tried |= chosen
            candidates = candidates_for(self._sighting.attackers.where(chosen), forged=self._forged)
            filters.append(self._best(candidates))
        return filters

    def rate(self, rule: Filter) -> Filter:
        """The filter with its shares, `safe` and `reason` filled in."""
        matched = self._packets * self._attack.matched(rule)
        proposal = self._propose(rule)
        verdict = judge(proposal)
        return replace(
            rule,
            attack_share=round(share_of(matched.sum(), self._packets.sum()), 3),
            usual_share=round(proposal.usual_share, 3),
            safe=verdict.safe,
            reason=verdict.reason,
        )

    def _propose(self, rule: Filter) -> Proposal:
        return Proposal(rule, self._sighting, self._attack.matched(rule) > 0, self._usual, self._needs)

    def _best(self, candidates: list[Filter]) -> Filter:
        """The first that is safe, or else the one that does least harm."""
        rated = [self.rate(each) for each in candidates]
        safe = next((each for each in rated if each.safe), None)
        return safe or min(rated, key=lambda each: (each.usual_share, self._propose(each).touches_needs))
