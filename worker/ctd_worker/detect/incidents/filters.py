"""Choosing the filters that together match an attack."""

import numpy as np
from msgspec.structs import replace

from ctd_worker.detect.arrays import Floats, Mask, share_of
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import Filter, Span
from ctd_worker.detect.incidents.candidates import by_header, candidates_for
from ctd_worker.detect.incidents.collateral import Collateral
from ctd_worker.detect.incidents.packets import NEARLY_ALL, PacketGroups, overlap
from ctd_worker.detect.incidents.safety import NEEDED_AT_TIMES, Proposal, judge
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.routers import keys_of, without_keys
from ctd_worker.flows.records import MAX_SIZE
from ctd_worker.steps.keys import Indices, distinct
from ctd_worker.steps.kinds import KIND_BITS, OTHER_PROTOCOL

MOST_FILTERS = 8

MOSTLY_PASSING = 0.5
"""A stream is left to the filters that are kept, unless this share of it passes them."""
NEGLIGIBLE_SHARE = 0.02
"""A part of the attack that is smaller than this gets no filter, unless it reaches the next figure."""
ALWAYS_FILTERED_PPS = 2500.0
LEAST_REMAINDER = 0.1
"""Parts that are each too small for a filter get one by protocol, if together they are this share."""
LEAST_BAND = 0.15
"""A band of lengths gets its own filter if it holds this share of a sort. Less may be the clients' tail."""
BERTH = 0.1
"""A band keeps this share of their width away from the lengths that the victim wants."""


class FilterMaker:
    """Makes and rates filters for the attackers of one step."""

    def __init__(
        self,
        sighting: Sighting,
        usual: UsualMix | None,
        needs: UsualMix,
        lacking: frozenset[str],
        *,
        forged: bool,
    ) -> None:
        """`Collateral` explains `usual` and `needs`. The routers cannot match the keys in `lacking`."""
        self._sighting, self._lacking, self._forged = sighting, lacking, forged
        self._collateral = Collateral(sighting, usual, needs)
        self._attack, self._packets = PacketGroups.of_streams(sighting.attackers), sighting.attackers.packets

    def passing(self, filters: list[Filter]) -> Floats:
        """Each attacking stream's packets that none of the filters match."""
        return self._packets * self._attack.unmatched(filters)

    def safe_share(self, filters: list[Filter]) -> float:
        """The share of the attack that the safe ones match."""
        return 1 - share_of(self.passing([each for each in filters if each.safe]).sum(), self._packets.sum())

    def make(self, kept: list[Filter]) -> list[Filter]:
        """The `kept` filters, and more for the heaviest sort that passes, until little is left."""
        sorts, protocol, total = self._sorts(), self._attack.kind.protocol, self._packets.sum()
        least = min(NEGLIGIBLE_SHARE * total, ALWAYS_FILTERED_PPS * self._sighting.seconds)
        filters, tried = list(kept), self._attack.unmatched(kept) < MOSTLY_PASSING
        while len(filters) < MOST_FILTERS and (left := self.passing(filters) * ~tried).sum() > least:
            chosen = (sorts == np.bincount(sorts, left).argmax()) & ~tried
            # The last place is kept for whatever else passes.
            room = MOST_FILTERS - len(filters) - int(left[~chosen].sum() > least)
            if left[chosen].sum() < least or not room:
                if left.sum() < LEAST_REMAINDER * total:
                    break
                chosen, room = (protocol == np.bincount(protocol, left).argmax()) & (left > 0), 1
            tried |= chosen
            filters += [each for each in self._filters_for(chosen, room) if each not in filters]
        return filters

    def rate(self, rule: Filter) -> Filter:
        """The filter with its shares and verdict filled in. One that matches nothing keeps its verdict."""
        matched = self._packets * self._attack.matched(rule)
        if not matched.any():
            # With nothing to judge it by, it can lose its word but not gain it.
            if (
                (rule.safe or rule.safe_if_attack)
                and not rule.sources
                and self._collateral.touches_needs(rule)
            ):
                rule = replace(rule, safe=False, safe_if_attack=False, reason=NEEDED_AT_TIMES)
            return replace(rule, attack_share=0.0)
        proposal = Proposal(rule, self._sighting, matched > 0, self._collateral, self._forged)
        safe, reason = judge(proposal)
        if self._lacking:
            reason += f" It was made without {', '.join(sorted(self._lacking))}, which the routers lack."
        return replace(
            rule,
            attack_share=round(share_of(matched.sum(), self._packets.sum()), 3),
            usual_share=round(proposal.usual_share, 3),
            safe=safe,
            reason=reason,
        )

    def _sorts(self) -> Indices:
        """Each stream's sort: its kind without the class of size, and its protocol unless those are mixed."""
        kind, (least, most) = self._attack.kind, self._attack.protocols
        uncommon = self._packets * (kind.protocol == OTHER_PROTOCOL)
        one_each = uncommon[least == most].sum() >= NEARLY_ALL * uncommon.sum()
        _, sorts = distinct((least * one_each) << KIND_BITS | kind.sort)
        return sorts

    def _filters_for(self, chosen: Mask, room: int) -> list[Filter]:
        """One filter. If that is not safe, and there is room, also those bands of length that are."""
        whole = self._best(candidates_for(self._sighting.attackers.where(chosen), forged=self._forged))
        if not whole or whole.safe or "packet-length" in self._lacking:
            return [whole] if whole else []
        bands = self._safe_bands(chosen)
        if self.passing(bands)[chosen].sum() > LEAST_REMAINDER * self._packets[chosen].sum():
            return [*bands[: room - 1], whole]
        return bands if len(bands) <= room else [*bands[: room - 1], whole]

    def _safe_bands(self, chosen: Mask) -> list[Filter]:
        """Filters for the packets whose lengths lie between those that the victim wants, heaviest first."""
        attackers, bands = self._sighting.attackers, []
        plain = by_header(attackers.where(chosen))
        for gap in _gaps_between(self._collateral.lengths_touched(plain)):
            inside = chosen & (overlap(self._attack.lengths, gap) == 1)
            if self._packets[inside].sum() >= LEAST_BAND * self._packets[chosen].sum():
                least, most = self._attack.lengths.take(inside)
                bands.append(self._best([replace(plain, packet_bytes=(int(least.min()), int(most.max())))]))
        return sorted((each for each in bands if each and each.safe), key=lambda each: -each.attack_share)

    def _best(self, candidates: list[Filter]) -> Filter | None:
        """The first that is safe, or else the one that does least harm. None if routers can match none."""
        is_ipv6, unsafe = not self._sighting.victim.is_ipv4, []
        for candidate in candidates:
            rule = without_keys(candidate, self._lacking, is_ipv6)
            if rule != candidate and not keys_of(rule, is_ipv6):
                continue
            if (rated := self.rate(rule)).safe:
                return rated
            unsafe += [rated] if rated.attack_share else []
        return min(
            unsafe, key=lambda each: (each.usual_share, self._collateral.touches_needs(each)), default=None
        )


def _gaps_between(spans: list[Span]) -> list[Span]:
    gaps, start = [], 0
    widened = [
        (least - round(BERTH * (most - least)), most + round(BERTH * (most - least))) for least, most in spans
    ]
    for least, most in sorted(widened):
        if start < least:
            gaps.append((start, least - 1))
        start = max(start, most + 1)
    return [*gaps, (start, MAX_SIZE)] if start <= MAX_SIZE else gaps
