"""The routes that should be announced at a given time.

They follow from the topic's events and their timestamps alone, so a restart arrives at the same routes with
the same holds. Times are epoch seconds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ctd_worker.config.respond import RespondSettings
from ctd_worker.detect.events import Filter
from ctd_worker.logs import log
from ctd_worker.respond.bgp.overlap import may_overlap
from ctd_worker.respond.bgp.policy import Demand, RoutePolicy
from ctd_worker.respond.bgp.routes import BgpRoute
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.networks import Prefix, name_of
from ctd_worker.respond.notices import Notice

RETURN_WINDOW = 3600.0
"""Seconds after a victim's last rule in which a new incident counts as the same attack returning."""
MOST_DOUBLINGS = 3


@dataclass(slots=True)
class Claim:
    """One incident's need of one route."""

    since: float
    held_until: float
    doublings: int
    packets: Filter | None
    """None for a blackhole."""
    rank: int | None = None
    """Its place among the routes that the latest event calls for; None if it is only held."""


@dataclass(slots=True, eq=False)
class Mitigation:
    """What is done about one incident."""

    victim: Prefix
    partition: int
    doublings: int
    time: float = 0.0
    dated: float = 0.0
    ended: bool = False
    claims: dict[BgpRoute, Claim] = field(default_factory=dict)
    harmful: set[BgpRoute] = field(default_factory=set)
    """By its latest event."""
    reported: set[str] = field(default_factory=set)
    last_needed: float = 0.0
    """The later of its latest event and the end of its holds."""


class RoutePlan:
    def __init__(self, settings: RespondSettings, policy: RoutePolicy, metrics: RespondMetrics) -> None:
        self._settings = settings
        self._policy = policy
        self._metrics = metrics
        self._incidents: dict[str, Mitigation] = {}
        self._by_victim: dict[Prefix, list[Mitigation]] = {}
        self._latest_with_routes: dict[Prefix, Mitigation] = {}
        self._capped = 0

    @property
    def longest_hold(self) -> float:
        return self._settings.hold * 2.0**MOST_DOUBLINGS

    def take(self, notice: Notice, now: float) -> None:
        """A `start` or an `update` that is read after a later event of its incident changes nothing."""
        known = self._incidents.get(notice.incident)
        overtaken = known and (notice.time < known.time or (known.ended and notice.time == known.time))
        if overtaken and not notice.ends:
            return
        mitigation = self._incidents[notice.incident] = known or self._begin(notice)
        mitigation.time = max(mitigation.time, notice.time)
        mitigation.dated, mitigation.ended = notice.dated, notice.ends
        born_stale = self._settings.is_stale(notice.dated, notice.published)
        demand = Demand() if notice.ends or born_stale else self._policy.demand(notice)
        self._release_harmful(notice, demand)
        self._release_overlapping(mitigation, demand, notice.published)
        mitigation.harmful = demand.harmful
        self._claim(mitigation, demand, notice.published)
        if not notice.ends and not self._settings.is_stale(notice.dated, now):
            self._report(mitigation, demand)

    def routes(self, now: float) -> list[BgpRoute]:
        """At most `max_rules`, with no match twice.

        Needed routes go before held ones. Each incident gets its first route before any gets its second.
        """
        ranked = [
            ((claim.rank is None, claim.rank or 0, claim.since), route)
            for mitigation in self._incidents.values()
            if not self._settings.is_stale(mitigation.dated, now)
            for route, claim in mitigation.claims.items()
            if claim.rank is not None or now < claim.held_until
        ]
        chosen: dict[str, BgpRoute] = {}
        for _, route in sorted(ranked, key=lambda pair: pair[0]):
            if route.match not in chosen or route.action == "discard":
                chosen[route.match] = route
        self._report_cap(max(0, len(chosen) - self._settings.max_rules))
        return list(chosen.values())[: self._settings.max_rules]

    def recent_routes(self) -> list[BgpRoute]:
        """Every route of the incidents that are not yet forgotten, needed or not."""
        return [route for mitigation in self._incidents.values() for route in mitigation.claims]

    def forget(self, now: float, partition: int | None = None) -> None:
        """Drop the incidents that can no longer bear on a route or on a hold: all, or one partition's."""
        for incident, mitigation in list(self._incidents.items()):
            if partition not in (None, mitigation.partition):
                continue
            over = mitigation.ended or self._settings.is_stale(mitigation.dated, now - RETURN_WINDOW)
            if over and now > mitigation.last_needed + RETURN_WINDOW:
                del self._incidents[incident]
                self._by_victim[mitigation.victim].remove(mitigation)
                if not self._by_victim[mitigation.victim]:
                    del self._by_victim[mitigation.victim]
                if self._latest_with_routes.get(mitigation.victim) is mitigation:
                    del self._latest_with_routes[mitigation.victim]

    def _begin(self, notice: Notice) -> Mitigation:
        earlier = self._latest_with_routes.get(notice.victim)
        mitigation = Mitigation(notice.victim, notice.partition, doublings=0)
        if earlier and notice.published <= earlier.last_needed + RETURN_WINDOW:
            mitigation.doublings = earlier.doublings + 1
        self._by_victim.setdefault(notice.victim, []).append(mitigation)
        return mitigation

    def _release_harmful(self, notice: Notice, demand: Demand) -> None:
        """A hold never keeps a route that the detector has found to drop legitimate traffic."""
        summary, harmful = notice.event.summary, demand.harmful
        for mitigation in self._by_victim[notice.victim]:
            claims = mitigation.claims
            if summary and summary.reason == "growth":
                for claim in claims.values():
                    claim.held_until = min(claim.held_until, notice.published)
            # This is the latest word on the victim, so it overrules an incident that is still open.
            for route in harmful & claims.keys():
                claims[route].held_until, claims[route].rank = notice.published, None

    def _release_overlapping(self, mitigation: Mitigation, demand: Demand, now: float) -> None:
        """The detector rates only its current filters, so a held route may be the one that does new harm."""
        needed = set(demand.routes)
        for harm in (each for each in demand.harms if not each.routes <= mitigation.harmful):
            actions = harm.actions
            for route, claim in self._claims_near(mitigation.victim):
                suspect = route.action in actions and route not in needed
                if suspect and claim.packets and may_overlap(claim.packets, harm.packets):
                    claim.held_until = min(claim.held_until, now)

    def _claims_near(self, victim: Prefix) -> Iterator[tuple[BgpRoute, Claim]]:
        """Those of the victims that share an address with this one."""
        for other in self._incidents.values():
            if victim.network_address in other.victim or other.victim.network_address in victim:
                yield from other.claims.items()

    def _claim(self, mitigation: Mitigation, demand: Demand, now: float) -> None:
        claims, routes = mitigation.claims, demand.routes
        if not mitigation.ended:
            # A blackhole hides the rate that called for it, so it stays until its incident ends.
            routes = [r for r in claims if r.action == "blackhole" and claims[r].rank is not None] + routes
        ranks = {route: rank for rank, route in enumerate(dict.fromkeys(routes))}
        for route in ranks:
            claim = claims.get(route)
            if claim is None or (claim.rank is None and now >= claim.held_until):
                doublings = min(claim.doublings + 1 if claim else mitigation.doublings, MOST_DOUBLINGS)
                held_until = now + self._settings.hold * 2**doublings
                claims[route] = Claim(now, held_until, doublings, demand.packets.get(route))
        for route, claim in list(claims.items()):
            if claim.rank is not None and route not in ranks:
                claim.held_until = max(claim.held_until, now)
            claim.rank = ranks.get(route)
            if claim.rank is None and now > claim.held_until + RETURN_WINDOW:
                del claims[route]
        mitigation.last_needed = max([now, *(claim.held_until for claim in claims.values())])
        if ranks:
            self._latest_with_routes[mitigation.victim] = mitigation

    def _report(self, mitigation: Mitigation, demand: Demand) -> None:
        for reason, words in demand.refusals.items():
            if reason not in mitigation.reported:
                mitigation.reported.add(reason)
                self._metrics.refusals.labels(reason).inc()
                extent = "not every rule" if demand.routes else "no rule"
                log.warning("%s for %s: %s", extent, name_of(mitigation.victim), words)

    def _report_cap(self, capped: int) -> None:
        if capped and capped != self._capped:
            log.warning(
                "the cap of --max-rules %d is reached; left out: %d", self._settings.max_rules, capped
            )
        self._capped = capped
        self._metrics.capped.set(capped)
