"""Filters for what one local host sends to its victim."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from ctd_worker.detect.arrays import Floats, Mask, share_of
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import Filter
from ctd_worker.detect.incidents.candidates import by_header
from ctd_worker.detect.incidents.filters import MOST_FILTERS, MOSTLY_PASSING, NEGLIGIBLE_SHARE
from ctd_worker.detect.incidents.packets import PacketGroups
from ctd_worker.detect.incidents.provisos import match_of
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.networks import Network
from ctd_worker.detect.routers import without_keys

HARMLESS_SHARE = 0.02
"""Of what the host sends besides the attack."""
_NARROW = {True: Network.parse("0.0.0.0/24").length, False: 48}
"""By whether it is IPv4. A wider victim may hold addresses that the host needs at other times."""
_WIDEST_SAFE = {True: Network.parse("0.0.0.0/8").length, False: 24}


@dataclass(frozen=True)
class Sending:
    """One host's traffic in a step in which it floods a victim."""

    sender: Network
    victim: Network
    streams: Streams
    """All that it sends out of the network. The masks mark some of these."""
    attack: Mask
    in_doubt: Mask
    exempt: Mask

    @cached_property
    def attackers(self) -> Streams:
        return self.streams.where(self.attack)

    @cached_property
    def _groups(self) -> PacketGroups:
        return PacketGroups.of_streams(self.attackers)

    def passing(self, filters: list[Filter]) -> Floats:
        """The share of the attack that each of its streams makes up, and that no filter matches."""
        packets = self.attackers.packets
        shares: Floats = packets * self._groups.unmatched(filters) / packets.sum()
        return shares

    def filters(self, standing: list[Filter], usual: UsualMix, lacking: frozenset[str]) -> list[Filter]:
        """The `standing` ones rated anew, and more for what passes them. `lacking` is what routers lack."""
        filters, attackers = list(standing), self.attackers
        untried = self._groups.unmatched(standing) >= MOSTLY_PASSING
        _, sorts = np.unique(attackers.kind.sort, return_inverse=True)
        while (left := np.bincount(sorts, self.passing(filters) * untried)).max() > NEGLIGIBLE_SHARE:
            chosen = untried & (sorts == left.argmax())
            untried &= ~chosen
            rule = replace(by_header(attackers.where(chosen)), sources=[self.sender.as_prefix()])
            rule = without_keys(rule, lacking - {"source"}, not self.sender.is_ipv4)
            filters += [] if match_of(rule) in map(match_of, filters) else [rule]
        rated = [self._rate(rule, usual, lacking) for rule in filters]
        return sorted(rated, key=lambda rule: -rule.attack_share)[:MOST_FILTERS]

    def _rate(self, rule: Filter, usual: UsualMix, lacking: frozenset[str]) -> Filter:
        """One that matches nothing now keeps its verdict."""
        matched = self.attackers.rates.packets * self._groups.matched(rule)
        if not matched.any():
            return replace(rule, attack_share=0.0)
        touched = self._touches(rule, matched > 0, self.streams.kind) & ~self.attack
        touched &= self.victim.contains(self.streams.destinations)
        usual_share = self._usual_share(rule, matched, touched, usual)
        harm = None
        if "source" in lacking:
            harm = "The routers cannot match its source, so it would stop all hosts from reaching the victim."
        elif (touched & self.exempt).any():
            harm = "It would match traffic that is trusted, ignored or was marked as a false alarm."
        elif self.victim.length < _WIDEST_SAFE[self.victim.is_ipv4]:
            harm = "It would cut the host off from much of the Internet."
        elif usual_share > HARMLESS_SHARE:
            harm = "It would match traffic that the host normally sends."
        in_doubt = matched[self.in_doubt[self.attack]].sum() > matched.sum() / 2 and not rule.safe
        reason = "It matches only the traffic in question, which may be wanted."
        return replace(
            rule,
            attack_share=round(share_of(matched.sum(), self.attackers.rates.packets.sum()), 3),
            usual_share=round(usual_share, 3),
            safe=not (harm or in_doubt),
            safe_if_attack=bool(in_doubt and not harm),
            reason=harm or (reason if in_doubt else "It matches only this host's packets to the victim."),
        )

    def _touches(self, rule: Filter, matched: Mask, kinds: KindColumns) -> Mask:
        """Whole services count, since a filter for SYNs stops every connection to its port."""
        if rule.source_ports or rule.destination_ports or rule.fragment:
            return np.isin(kinds.without_shape, self.attackers.kind.without_shape[matched])
        touched: Mask = (kinds.protocol == rule.protocol) | (rule.protocol is None)
        return touched

    def _usual_share(self, rule: Filter, matched: Floats, touched: Mask, usual: UsualMix) -> float:
        packets, before = self.streams.rates.packets, usual.by_kind.packets
        # A few of the flood's own samples show no sign.
        to_victim = max(packets[touched].sum() - NEGLIGIBLE_SHARE * matched.sum(), 0.0)
        share = share_of(to_victim, max(packets[~self.attack].sum(), before.sum()))
        if self.victim.length >= _NARROW[self.victim.is_ipv4]:
            return share
        anywhere = before[self._touches(rule, matched > 0, KindColumns(usual.kinds))]
        return max(share, share_of(anywhere.sum(), before.sum()))
