"""Which routes one event calls for, within what the operator allows."""

from dataclasses import dataclass, field

from ctd_worker.config.options.respond import BLACKHOLE_COMMUNITY
from ctd_worker.config.respond import RespondSettings
from ctd_worker.errors import UserError
from ctd_worker.respond.bgp.routes import BgpRoute, blackhole, discard, flow_matches, rate_limit
from ctd_worker.respond.networks import Prefix, ProtectedNetworks, is_host
from ctd_worker.respond.notices import Notice


@dataclass(slots=True)
class Demand:
    routes: list[BgpRoute] = field(default_factory=list)
    """The most needed first."""
    harmful: set[BgpRoute] = field(default_factory=set)
    """The discards that the event says would hurt the victim."""
    refusals: dict[str, str] = field(default_factory=dict)
    """Why something gets no route: the metric's reason, and the same in words."""


class RoutePolicy:
    def __init__(self, settings: RespondSettings, protected: ProtectedNetworks) -> None:
        self._settings = settings
        self._protected = protected
        self._next_hops = {hop.version: hop for hop in settings.blackhole_next_hops}
        if not protected.networks:
            raise UserError("--exabgp needs --protect, the networks for which it may announce rules")
        for network in protected.networks:
            if settings.blackhole_above and network.version not in self._next_hops:
                raise UserError(
                    f"--blackhole-above needs an IPv{network.version} --blackhole-next-hop, for {network}"
                )

    def demand(self, notice: Notice) -> Demand:
        """For a `start` or an `update`."""
        victim, demand = notice.victim, Demand()
        widest = self._settings.widest_ipv4 if victim.version == 4 else self._settings.widest_ipv6
        destinations = self._protected.parts_of(victim)
        if self._protected.ignores(victim):
            demand.refusals["ignored"] = "it is inside --ignore"
        elif victim.prefixlen < widest:
            demand.refusals["too_wide"] = f"it is wider than --widest-ipv{victim.version}, /{widest}"
        elif not destinations:
            demand.refusals["outside_protect"] = "it is outside --protect"
        else:
            self._add_blackhole(notice, demand)
            self._add_filters(notice, destinations, demand)
        return demand

    def _add_blackhole(self, notice: Notice, demand: Demand) -> None:
        traffic, settings = notice.event.traffic, self._settings
        rates = {"pps": traffic.packets_per_second, "bps": traffic.bits_per_second}
        if is_host(notice.victim) and any(rates[unit] > limit for unit, limit in settings.blackhole_above):
            communities = settings.blackhole_communities or [BLACKHOLE_COMMUNITY]
            demand.routes.append(
                blackhole(notice.victim, self._next_hops[notice.victim.version], communities)
            )

    def _add_filters(self, notice: Notice, destinations: list[Prefix], demand: Demand) -> None:
        if not notice.event.filters:
            demand.refusals["no_filter"] = "its event has no filters"
        for packets in sorted(notice.event.filters, key=lambda each: (not each.safe, -each.attack_share)):
            try:
                matches = [match for each in destinations for match in flow_matches(each, packets)]
            except ValueError as error:
                demand.refusals["bad_filter"] = f"a filter cannot be used: {error!s:.200}"
                continue
            if packets.safe:
                demand.routes += map(discard, matches)
                continue
            demand.harmful.update(map(discard, matches))
            if limit := self._settings.rate_limit:
                demand.routes += (rate_limit(match, limit) for match in matches)
            else:
                demand.refusals["not_safe"] = "a filter is not safe, and there is no --rate-limit"
