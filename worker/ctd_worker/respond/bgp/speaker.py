"""Keeps ExaBGP, or the output of --dry-run, in step with the plan."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

from ctd_worker.config.model import Config
from ctd_worker.kafka.actions.records import Deed, moment_at
from ctd_worker.respond import overrides
from ctd_worker.respond.bgp.announcer import Announcer
from ctd_worker.respond.bgp.catch_up import CatchUp
from ctd_worker.respond.bgp.choice import Choice, Need, RouteChooser, needs_of
from ctd_worker.respond.bgp.exabgp import ExaBgp
from ctd_worker.respond.bgp.gauges import RouteGauges
from ctd_worker.respond.bgp.plan import RoutePlan
from ctd_worker.respond.bgp.policy import RoutePolicy
from ctd_worker.respond.bgp.refusals import RefusalLog
from ctd_worker.respond.bgp.routes import BgpRoute
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.dry_run import show
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.notices import Notice
from ctd_worker.respond.recorder import Recorder
from ctd_worker.respond.scope import Scope

_REVIEW_INTERVAL = 1.0
"""Seconds between looks at the plan while nothing new comes."""


class BgpSpeaker:
    """With no `exabgp` it is a dry run. `now` is in epoch seconds. Making it may raise UserError."""

    def __init__(
        self,
        config: Config,
        conditions: Conditions,
        exabgp: ExaBgp | None,
        recorder: Recorder,
        metrics: RespondMetrics,
        now: float,
    ) -> None:
        self._settings = replace(config.respond, hold=0.0) if config.kafka.until_end else config.respond
        self._conditions = conditions
        self._policy = RoutePolicy(conditions.scope)
        self._refusals = RefusalLog(recorder, metrics)
        self._plan = RoutePlan(self._settings, self._policy, self._refusals)
        self._catch_up: CatchUp | None = None
        self._topic_id: str | None = None
        self._exabgp = exabgp
        self._recorder = recorder
        self._gauges = RouteGauges(metrics)
        self._chooser = RouteChooser(metrics)
        self._choice = Choice()
        self._reported_of_bans: defaultdict[str, set[str]] = defaultdict(set)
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
        reaches = self._policy.families & self._exabgp.neighbors.open_families
        return None if reaches else "no BGP session that takes our rules is up"

    def begin_pass(self, topic_id: str) -> None:
        """The topic's history is about to be read."""
        # Old events would overrule the newer ones that the plan has taken. A topic that is made again has
        # none, and the plan is then all that is known of the open incidents.
        if topic_id == self._topic_id:
            self._plan = RoutePlan(self._settings, self._policy, self._refusals)
        self._topic_id = topic_id
        self._catch_up = None if self._plays_back else CatchUp(self._plan)

    def take(self, notice: Notice, now: float) -> None:
        (self._catch_up or self._plan).take(notice, now)
        self.hurry()
        if self._plays_back:
            self._speak(now)
            if self._exabgp:
                self._record(now)

    def revise(self, scope: Scope, now: float) -> None:
        """Follow new settings. Raises UserError, and changes nothing, if they cannot work."""
        self._policy = RoutePolicy(scope)
        self._plan.revise(self._policy, now)
        if self._has_spoken and not self._catch_up:
            self._speak(now)
            self._record(now, "the settings changed")

    def hurry(self) -> None:
        """Something has changed, so the next turn must look at the plan."""
        self._last_review = None

    def turn(self, now: float, *, caught_up: bool) -> None:
        """Until the topic is read, only commands change routes. After `max_age` none can be needed."""
        if caught_up:
            self._last_current = now
            self._review(now)
        elif self._settings.is_stale(self._last_current, now):
            self._choice, self._has_spoken = Choice(), True
            self._announcer.announce_only([])
            self._record(now, "the events could not be read for --max-age")
        elif self._has_spoken and not self._plays_back and self._is_review_due(now):
            self._follow_commands_alone(now)
        routes: Collection[BgpRoute] = self._announcer.announced.values()
        if self._exabgp:
            self._exabgp.turn(routes if self._has_spoken else None)
            routes = self._exabgp.reaching_a_router(routes)
        self._gauges.count(len(self._announcer.announced), routes)

    def _review(self, now: float) -> None:
        if self._catch_up:
            self._catch_up.finish(now)
            self._catch_up = self._last_review = None
        if self._is_review_due(now):
            self._plan.forget(now)
            self._speak(
                now, leftovers=[] if self._has_spoken or self._plays_back else self._plan.recent_routes()
            )
            self._record(now)
            self._last_review = now

    def _is_review_due(self, now: float) -> bool:
        return self._last_review is None or abs(now - self._last_review) >= _REVIEW_INTERVAL

    def _follow_commands_alone(self, now: float) -> None:
        """The incidents' routes stay as they are, but a release acts and a ban comes or goes."""
        commands, needs = self._conditions.overrides, list(self._needs_of_bans(now))
        for need in (*self._choice.met, *self._choice.left_out):
            if not need.notice.stands_for:
                needs += needs_of(need, commands.sparing(need.notice, now))
        self._choice = self._chooser.choose(needs, self._policy.scope.general.max_rules)
        self._announcer.announce_only(self._choice.routes)
        self._record(now)
        self._last_review = now

    def _speak(self, now: float, *, leftovers: Collection[BgpRoute] = ()) -> None:
        needs = [*self._needs_of_bans(now), *self._plan.needs(self._conditions.overrides, now)]
        self._choice = self._chooser.choose(needs, self._policy.scope.general.max_rules)
        self._announcer.announce_only(self._choice.routes, leftovers)
        self._has_spoken = True

    def _needs_of_bans(self, now: float) -> Iterator[Need]:
        commands = self._conditions.overrides
        for ban in commands.bans(now):
            demand = self._policy.demand_of_ban(ban)
            self._refusals.report(ban, demand, self._reported_of_bans[ban.incident], now)
            for rank, route in enumerate(demand.routes):
                need = Need(route, ban, demand.causes[route], rank, ban.time)
                yield from needs_of(need, commands.sparing(ban, now))

    def _record(self, now: float, cause: str = "") -> None:
        """Only a route that reaches a router stands. `cause` is why any has gone, if that is known."""
        met, unmet = self._choice.met, dict.fromkeys(self._choice.left_out, "--max-rules is reached")
        if self._exabgp and self._exabgp.neighbors.are_known:
            reaching = {each.match for each in self._exabgp.reaching_a_router(self._choice.routes)}
            unmet |= {need: "no router takes the route" for need in met if need.route.match not in reaching}
            met = [need for need in met if need not in unmet]
        # Thousands of rules may be left out, and each incident has only one refusal for them all.
        refused = {(need.notice.incident, why): need.notice for need, why in unmet.items()}
        for (_, why), notice in refused.items():
            self._refusals.note(notice, why, now)
        causes = {need.route.match: why for need, why in unmet.items()}
        self._recorder.stand(
            [self._deed_of(need, now) for need in met],
            lambda deed: causes.get(deed.match) or cause or self._why_gone(deed, now),
            now,
            bans=False,
        )
        if self._exabgp:
            self._gauges.show_victims(met, self._policy.scope)

    def _deed_of(self, need: Need, now: float) -> Deed:
        route, until = need.route, None if need.held_until is None else moment_at(need.held_until)
        details = {"measure": route.action, "route": route.words, "match": route.match, "until": until}
        return self._recorder.deed("announce", need.notice, need.cause, now, **details)

    def _why_gone(self, deed: Deed, now: float) -> str:
        commands = self._conditions.overrides
        if deed.command is None:
            return self._plan.why_gone(deed, commands, now)
        bans = (ban for ban in commands.bans(now) if ban.event.id == deed.command)
        sparing = [command for ban in bans for command in commands.sparing(ban, now)]
        return overrides.in_words(sparing[0]) if sparing else overrides.BAN_IS_OVER
