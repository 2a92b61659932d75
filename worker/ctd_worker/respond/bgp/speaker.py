"""Keeps ExaBGP, or the output of --dry-run, in step with the plan."""

from collections.abc import Collection
from dataclasses import replace

from ctd_worker.config.model import Config
from ctd_worker.respond.bgp.announcer import Announcer
from ctd_worker.respond.bgp.exabgp import ExaBgp
from ctd_worker.respond.bgp.neighbors import FLOW_FAMILIES, UNICAST_FAMILIES
from ctd_worker.respond.bgp.plan import RoutePlan
from ctd_worker.respond.bgp.policy import RoutePolicy
from ctd_worker.respond.bgp.routes import BgpRoute
from ctd_worker.respond.dry_run import show
from ctd_worker.respond.metrics import ACTIONS, RespondMetrics
from ctd_worker.respond.networks import ProtectedNetworks
from ctd_worker.respond.notices import Notice

_REVIEW_INTERVAL = 1.0
"""Seconds between looks at the plan while no event comes."""


class BgpSpeaker:
    """With no `exabgp` it is a dry run. `now` is in epoch seconds."""

    def __init__(
        self,
        config: Config,
        protected: ProtectedNetworks,
        exabgp: ExaBgp | None,
        metrics: RespondMetrics,
        now: float,
    ) -> None:
        self._settings = replace(config.respond, hold=0.0) if config.kafka.until_end else config.respond
        self._plan = RoutePlan(self._settings, RoutePolicy(self._settings, protected), metrics)
        self._exabgp = exabgp
        self._metrics = metrics
        self._announcer = Announcer(exabgp.send if exabgp else show)
        self._plays_back = config.kafka.until_end and config.kafka.from_beginning
        self._has_spoken = False
        self._last_current = now
        self._last_review: float | None = None

    @property
    def obstacle(self) -> str | None:
        """Why a new rule would reach no router."""
        if self._exabgp is None:
            return None
        if not self._exabgp.answers:
            return "ExaBGP does not answer"
        useful = FLOW_FAMILIES | UNICAST_FAMILIES if self._settings.blackhole_above else FLOW_FAMILIES
        return (
            None
            if useful & self._exabgp.neighbors.open_families
            else "no BGP session that takes our rules is up"
        )

    def take(self, notice: Notice, now: float) -> None:
        self._plan.take(notice, now)
        self._last_review = None
        if self._plays_back:
            self._announcer.announce_only(self._plan.routes(now))
            self._has_spoken = True

    def turn(self, now: float, *, caught_up: bool) -> None:
        """Until the topic is read, routes stay as they are: for `max_age`, after which none can be needed."""
        if caught_up:
            self._last_current = now
        due = self._last_review is None or abs(now - self._last_review) >= _REVIEW_INTERVAL
        if due and (caught_up or self._settings.is_stale(self._last_current, now)):
            self._plan.forget(now)
            leftovers = [] if self._has_spoken else self._plan.recent_routes()
            self._announcer.announce_only(self._plan.routes(now), leftovers)
            self._has_spoken, self._last_review = True, now
        routes: Collection[BgpRoute] = self._announcer.announced.values()
        if self._exabgp:
            self._exabgp.turn(routes if self._has_spoken else None)
            routes = self._exabgp.reaching_a_router(routes)
        self._metrics.missing.set(len(self._announcer.announced) - len(routes))
        for action in ACTIONS:
            self._metrics.rules.labels(action).set(sum(route.action == action for route in routes))
