"""Keeps ExaBGP, or the output of --dry-run, in step with the plan."""

from collections.abc import Collection
from dataclasses import replace

from ctd_worker.config.model import Config
from ctd_worker.respond.bgp.announcer import Announcer
from ctd_worker.respond.bgp.catch_up import CatchUp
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
        self._policy = RoutePolicy(self._settings, protected)
        self._plan = RoutePlan(self._settings, self._policy, metrics)
        self._catch_up: CatchUp | None = None
        self._topic_id: str | None = None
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

    def begin_pass(self, topic_id: str) -> None:
        """The topic is about to be read from its oldest event."""
        # Old events would overrule the newer ones that the plan has taken. A topic that is made again has
        # none, and the plan is then all that is known of the open incidents.
        if topic_id == self._topic_id:
            self._plan = RoutePlan(self._settings, self._policy, self._metrics)
        self._topic_id = topic_id
        self._catch_up = None if self._plays_back else CatchUp(self._plan)

    def take(self, notice: Notice, now: float) -> None:
        (self._catch_up or self._plan).take(notice, now)
        self._last_review = None
        if self._plays_back:
            self._announcer.announce_only(self._plan.routes(now))
            self._has_spoken = True

    def turn(self, now: float, *, caught_up: bool) -> None:
        """Until the topic is read, routes stay as they are: for `max_age`, after which none can be needed."""
        if caught_up:
            self._last_current = now
            self._review(now)
        elif self._settings.is_stale(self._last_current, now):
            self._announcer.announce_only([])
            self._has_spoken = True
        routes: Collection[BgpRoute] = self._announcer.announced.values()
        if self._exabgp:
            self._exabgp.turn(routes if self._has_spoken else None)
            routes = self._exabgp.reaching_a_router(routes)
        self._metrics.missing.set(len(self._announcer.announced) - len(routes))
        for action in ACTIONS:
            self._metrics.rules.labels(action).set(sum(route.action == action for route in routes))

    def _review(self, now: float) -> None:
        if self._catch_up:
            self._catch_up.finish(now)
            self._catch_up = self._last_review = None
        if self._last_review is None or abs(now - self._last_review) >= _REVIEW_INTERVAL:
            self._plan.forget(now)
            leftovers = [] if self._has_spoken else self._plan.recent_routes()
            self._announcer.announce_only(self._plan.routes(now), leftovers)
            self._has_spoken, self._last_review = True, now
