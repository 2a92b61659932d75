"""The routes that should be announced at a given time.

They follow from the topic's events and their timestamps alone, so a restart arrives at the same routes with
the same holds. Times are epoch seconds.
"""

from dataclasses import dataclass, field

from ctd_worker.config.respond import RespondSettings
from ctd_worker.logs import log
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
    rank: int | None = None
    """Its place among the routes that the latest event calls for; None if it is only held."""


@dataclass(slots=True)
class Mitigation:
    """What is done about one incident."""

    victim: Prefix
    doublings: int
    time: float = 0.0
    dated: float = 0.0
    ended: bool = False
    claims: dict[BgpRoute, Claim] = field(default_factory=dict)
    reported: set[str] = field(default_factory=set)
    last_needed: float = 0.0
    """The later of its latest event and the end of its holds."""


class RoutePlan:
    def __init__(self, settings: RespondSettings, policy: RoutePolicy, metrics: RespondMetrics) -> None:
        self._settings = settings
        self._policy = policy
        self._metrics = metrics
        self._incidents: dict[str, Mitigation] = {}
        self._latest_with_routes: dict[Prefix, Mitigation] = {}
        self._capped = 0

    def take(self, notice: Notice, now: float) -> None:
        """Events that are read a second time, or after a later one, change nothing."""
        known = self._incidents.get(notice.incident)
        overtaken = known and (notice.time < known.time or (known.ended and notice.time == known.time))
        if overtaken and not notice.ends:
            return
        mitigation = self._incidents[notice.incident] = known or self._begin(notice)
        mitigation.time = max(mitigation.time, notice.time)
        mitigation.dated, mitigation.ended = notice.dated, notice.ends
        born_stale = self._settings.is_stale(notice.dated, notice.published)
        demand = Demand() if notice.ends or born_stale else self._policy.demand(notice)
        self._release_harmful(mitigation, notice, demand)
        self._claim(mitigation, demand.routes, notice.published)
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

    def forget(self, now: float) -> None:
        """Drop the incidents that can no longer bear on a route or on a hold."""
        for incident, mitigation in list(self._incidents.items()):
            over = mitigation.ended or self._settings.is_stale(mitigation.dated, now - RETURN_WINDOW)
            if over and now > mitigation.last_needed + RETURN_WINDOW:
                del self._incidents[incident]
                if self._latest_with_routes.get(mitigation.victim) is mitigation:
                    del self._latest_with_routes[mitigation.victim]

    def _begin(self, notice: Notice) -> Mitigation:
        earlier = self._latest_with_routes.get(notice.victim)
        if earlier and notice.published <= earlier.last_needed + RETURN_WINDOW:
            return Mitigation(notice.victim, earlier.doublings + 1)
        return Mitigation(notice.victim, 0)

    def _release_harmful(self, mitigation: Mitigation, notice: Notice, demand: Demand) -> None:
        """A hold never keeps a route that the detector has found to drop legitimate traffic."""
        summary = notice.event.summary
        if summary and summary.reason == "growth":
            for claim in mitigation.claims.values():
                claim.held_until = notice.published
        if demand.harmful:
            for other in self._incidents.values():
                if other.victim == mitigation.victim:
                    for route in demand.harmful & other.claims.keys():
                        other.claims[route].held_until = notice.published

    def _claim(self, mitigation: Mitigation, routes: list[BgpRoute], now: float) -> None:
        claims = mitigation.claims
        if not mitigation.ended:
            # A blackhole hides the rate that called for it, so it stays until its incident ends.
            routes = [r for r in claims if r.action == "blackhole" and claims[r].rank is not None] + routes
        ranks = {route: rank for rank, route in enumerate(dict.fromkeys(routes))}
        for route in ranks:
            claim = claims.get(route)
            if claim is None or (claim.rank is None and now >= claim.held_until):
                doublings = min(claim.doublings + 1 if claim else mitigation.doublings, MOST_DOUBLINGS)
                claims[route] = Claim(now, now + self._settings.hold * 2**doublings, doublings)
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
