"""Which routes one event calls for, within what the operator allows."""

from dataclasses import dataclass, field

from ctd_worker.config.options.respond import BLACKHOLE_COMMUNITY
from ctd_worker.config.respond import RespondSettings
from ctd_worker.detect.events import Filter
from ctd_worker.detect.routers import as_routers_see, keys_of, lacks
from ctd_worker.errors import UserError
from ctd_worker.respond.bgp.routes import BgpRoute, blackhole, discard, flow_matches, rate_limit
from ctd_worker.respond.networks import Prefix, ProtectedNetworks, is_host
from ctd_worker.respond.notices import Notice


@dataclass(frozen=True, slots=True)
class Harm:
    """Packets that the victim may need, and the routes for just those packets that would hurt it."""

    packets: Filter
    routes: frozenset[BgpRoute]

    @property
    def actions(self) -> set[str]:
        return {route.action for route in self.routes}


@dataclass(slots=True)
class Demand:
    routes: list[BgpRoute] = field(default_factory=list)
    """The most needed first."""
    packets: dict[BgpRoute, Filter] = field(default_factory=dict)
    """What each flowspec route matches, as routers see it."""
    harms: list[Harm] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)
    """Why something gets no route: the metric's reason, and the same in words."""

    @property
    def harmful(self) -> set[BgpRoute]:
        return {route for harm in self.harms for route in harm.routes}


class RoutePolicy:
    def __init__(self, settings: RespondSettings, protected: ProtectedNetworks) -> None:
        self._settings = settings
        self._protected = protected
        self._next_hops = {hop.version: hop for hop in settings.blackhole_next_hops}
        if not protected.networks:
            raise UserError("--exabgp needs --protect, the networks for which it may announce rules")
        if settings.doubtful_filters == "limit" and not settings.rate_limit:
            raise UserError("--doubtful-filters limit needs --rate-limit")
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
            else:
                self._add_filter(notice, packets, matches, demand)
        harmful = demand.harmful
        demand.routes = [route for route in demand.routes if route not in harmful]

    def _add_filter(self, notice: Notice, packets: Filter, matches: list[str], demand: Demand) -> None:
        is_ipv6, limit = notice.victim.version == 6, self._settings.rate_limit
        seen = as_routers_see(packets, is_ipv6)
        discards = [discard(match) for match in matches]
        limits = [rate_limit(match, limit) for match in matches] if limit else []
        # While an event is doubtful, a filter that is not even safe if it is an attack is no better.
        in_doubt = notice.event.doubtful or packets.safe_if_attack
        if packets.safe or (packets.safe_if_attack and self._settings.doubtful_filters == "discard"):
            routes = discards
        elif in_doubt and self._settings.doubtful_filters == "skip":
            demand.harms.append(Harm(seen, frozenset(discards + limits)))
            demand.refusals["doubtful"] = "the traffic may be wanted, and --doubtful-filters is skip"
            return
        else:
            demand.harms.append(Harm(seen, frozenset(discards)))
            if not limit:
                demand.refusals["not_safe"] = "a filter is not safe, and there is no --rate-limit"
                return
            routes = limits
        if lacking := keys_of(packets, is_ipv6) & lacks(self._settings, is_ipv6):
            # Without that key the rule would match more packets than the detector has rated.
            demand.refusals["routers_lack"] = (
                f"a filter needs {' and '.join(sorted(lacking))}, which --routers-lack names; "
                "give the worker the same setting"
            )
            return
        demand.routes += routes
        demand.packets |= dict.fromkeys(routes, seen)
