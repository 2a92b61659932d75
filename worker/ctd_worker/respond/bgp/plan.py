"""The routes that should be announced at a given time.

They follow from the topic's events and their timestamps alone, so a restart arrives at the same routes with
the same holds. Times are epoch seconds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from ctd_worker.config.respond import RespondSettings
from ctd_worker.detect.events import Filter
from ctd_worker.kafka.actions.records import Deed
from ctd_worker.respond import overrides
from ctd_worker.respond.bgp.choice import Need, needs_of
from ctd_worker.respond.bgp.demand import Demand
from ctd_worker.respond.bgp.overlap import may_overlap
from ctd_worker.respond.bgp.policy import RoutePolicy
from ctd_worker.respond.bgp.refusals import RefusalLog
from ctd_worker.respond.bgp.routes import BgpRoute
from ctd_worker.respond.networks import Prefix, shared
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
    """None for a blackhole or a diversion."""
    cause: str
    notice: Notice
    """The latest event that called for it."""
    rank: int | None = None
    """Its place among the routes that the latest event calls for; None if it is only held."""
    lapsed: float = 0.0
    """Since when it is only held."""

    def lapse(self, now: float) -> None:
        if self.rank is not None:
            self.rank, self.lapsed = None, now


@dataclass(slots=True, eq=False)
class Mitigation:
    """What is done about one incident."""

    latest: Notice
    doublings: int
    time: float = 0.0
    active: Notice | None = None
    """Its latest event that may call for routes."""
    claims: dict[BgpRoute, Claim] = field(default_factory=dict)
    harmful: set[BgpRoute] = field(default_factory=set)
    """By its latest event."""
    reported: set[str] = field(default_factory=set)
    last_needed: float = 0.0
    """The later of its latest event and the end of its holds."""

    @property
    def local(self) -> Prefix:
        return self.latest.local


class RoutePlan:
    """Of the `settings`, only the hold and the greatest age count here."""

    def __init__(self, settings: RespondSettings, policy: RoutePolicy, refusals: RefusalLog) -> None:
        self._settings = settings
        self._policy = policy
        self._refusals = refusals
        self._incidents: dict[str, Mitigation] = {}
        self._by_victim: dict[Prefix, list[Mitigation]] = {}
        self._latest_with_routes: dict[Prefix, Mitigation] = {}

    @property
    def longest_hold(self) -> float:
        return self._settings.hold * 2.0**MOST_DOUBLINGS

    def take(self, notice: Notice, now: float) -> None:
        """A `start` or an `update` that is read after a later event of its incident changes nothing."""
        known = self._incidents.get(notice.incident)
        overtaken = known and (notice.time < known.time or (known.latest.ends and notice.time == known.time))
        if overtaken and not notice.ends:
            return
        mitigation = self._incidents[notice.incident] = known or self._begin(notice)
        mitigation.time = max(mitigation.time, notice.time)
        notice = replace(notice, raw=b"").after(mitigation.active)
        if notice.ends and mitigation.active:
            # A higher peak in the summary would outgrow a false alarm, and bring its held routes back.
            notice = replace(notice, peak=mitigation.active.peak)
        mitigation.latest = notice
        demand = Demand()
        if not notice.ends and not self._settings.is_stale(notice.dated, notice.published):
            mitigation.active, demand = notice, self._policy.demand(notice)
        self._release_harmful(notice, demand)
        self._release_overlapping(mitigation, demand, notice.published)
        mitigation.harmful = demand.harmful
        self._claim(mitigation, demand, notice.published)
        if not self._settings.is_stale(notice.dated, now):
            self._refusals.report(notice, demand, mitigation.reported, now)

    def revise(self, policy: RoutePolicy, now: float) -> None:
        """What new settings do not allow goes at once, whatever its hold. Open incidents get what they do."""
        before, self._policy = self._policy, policy
        for mitigation in self._incidents.values():
            claims, latest = mitigation.claims, mitigation.latest
            for notice in {id(claim.notice): claim.notice for claim in claims.values()}.values():
                allowed = set(policy.demand(notice).routes)
                for route in [each for each in claims if claims[each].notice is notice]:
                    if route not in allowed:
                        del claims[route]
            if latest is mitigation.active and not self._settings.is_stale(latest.dated, now):
                demand = policy.demand(latest)
                # Otherwise a route that another incident has since found harmful would come back.
                if demand.routes != before.demand(latest).routes:
                    self._claim(mitigation, demand, now)
                self._refusals.report(latest, demand, mitigation.reported, now)

    def needs(self, commands: overrides.Overrides, now: float) -> Iterator[Need]:
        """The routes that are needed or held, less the addresses that an operator has released."""
        for mitigation in self._incidents.values():
            latest = mitigation.latest
            if self._settings.is_stale(latest.dated, now):
                continue
            sparing = commands.sparing(latest, now)
            if sparing and not latest.ends and mitigation.claims:
                self._refusals.note(latest, overrides.in_words(sparing[0]), now)
            for route, claim in mitigation.claims.items():
                if claim.rank is not None:
                    yield from needs_of(Need(route, latest, claim.cause, claim.rank, claim.since), sparing)
                elif now < claim.held_until:
                    held = Need(route, latest, claim.cause, 0, claim.since, claim.held_until)
                    # When a release ends, only an attack that goes on gets its routes back.
                    yield from needs_of(held, commands.sparing(latest, claim.lapsed))

    def why_gone(self, deed: Deed, commands: overrides.Overrides, now: float) -> str:
        """For a route that an incident had, and no longer needs."""
        known = (each.latest for each in self._by_victim.get(deed.prefix, ()))
        latest = next((each for each in known if each.event.id == deed.incident), None)
        if latest and (sparing := commands.sparing(latest, now)):
            return overrides.in_words(sparing[0])
        if latest is None or latest.ends:
            return "the incident ended"
        if self._settings.is_stale(latest.dated, now):
            return "the incident has had no event for --max-age"
        return "the incident no longer calls for it"

    def recent_routes(self) -> list[BgpRoute]:
        """Every route of the incidents that are not yet forgotten, needed or not."""
        return [route for mitigation in self._incidents.values() for route in mitigation.claims]

    def forget(self, now: float, partition: int | None = None) -> None:
        """Drop the incidents that can no longer bear on a route or on a hold: all, or one partition's."""
        for incident, mitigation in list(self._incidents.items()):
            if partition not in (None, mitigation.latest.partition):
                continue
            over = mitigation.latest.ends or self._settings.is_stale(
                mitigation.latest.dated, now - RETURN_WINDOW
            )
            if over and now > mitigation.last_needed + RETURN_WINDOW:
                del self._incidents[incident]
                self._by_victim[mitigation.local].remove(mitigation)
                if not self._by_victim[mitigation.local]:
                    del self._by_victim[mitigation.local]
                if self._latest_with_routes.get(mitigation.local) is mitigation:
                    del self._latest_with_routes[mitigation.local]

    def _begin(self, notice: Notice) -> Mitigation:
        earlier = self._latest_with_routes.get(notice.local)
        mitigation = Mitigation(notice, doublings=0)
        if earlier and notice.published <= earlier.last_needed + RETURN_WINDOW:
            mitigation.doublings = earlier.doublings + 1
        self._by_victim.setdefault(notice.local, []).append(mitigation)
        return mitigation

    def _release_harmful(self, notice: Notice, demand: Demand) -> None:
        """A hold never keeps a route that the detector, or an operator, has found to drop wanted traffic."""
        summary, harmful = notice.event.summary, demand.harmful
        for mitigation in self._by_victim[notice.local]:
            claims = mitigation.claims
            if notice.event.ended_by or (summary and summary.reason == "growth"):
                for claim in claims.values():
                    claim.held_until = min(claim.held_until, notice.published)
            # This is the latest word on the victim, so it overrules an incident that is still open.
            for route in harmful & claims.keys():
                claims[route].held_until = notice.published
                claims[route].lapse(notice.published)

    def _release_overlapping(self, mitigation: Mitigation, demand: Demand, now: float) -> None:
        """The detector rates only its current filters, so a held route may be the one that does new harm."""
        needed = set(demand.routes)
        for harm in (each for each in demand.harms if not each.routes <= mitigation.harmful):
            actions = harm.actions
            for route, claim in self._claims_near(mitigation.local):
                suspect = route.action in actions and route not in needed
                if suspect and claim.packets and may_overlap(claim.packets, harm.packets):
                    claim.held_until = min(claim.held_until, now)

    def _claims_near(self, victim: Prefix) -> Iterator[tuple[BgpRoute, Claim]]:
        """Those of the victims that share an address with this one."""
        for other in self._incidents.values():
            if shared(victim, other.local):
                yield from other.claims.items()

    def _claim(self, mitigation: Mitigation, demand: Demand, now: float) -> None:
        claims, notice = mitigation.claims, mitigation.latest
        ranks = {route: rank for rank, route in enumerate(dict.fromkeys(demand.routes))}
        for route, rank in ranks.items():
            claim = claims.get(route)
            if claim is None or (claim.rank is None and now >= claim.held_until):
                doublings = min(claim.doublings + 1 if claim else mitigation.doublings, MOST_DOUBLINGS)
                held_until = now + self._settings.hold * 2**doublings
                packets, cause = demand.packets.get(route), demand.causes[route]
                claim = claims[route] = Claim(now, held_until, doublings, packets, cause, notice)
            claim.rank, claim.notice = rank, notice
        for route, claim in list(claims.items()):
            if claim.rank is not None and route not in ranks:
                claim.held_until = max(claim.held_until, now)
                claim.lapse(now)
            if claim.rank is None and now > claim.held_until + RETURN_WINDOW:
                del claims[route]
        mitigation.last_needed = max([now, *(claim.held_until for claim in claims.values())])
        if ranks:
            self._latest_with_routes[mitigation.local] = mitigation
