"""Keeps the conditions current, as settings change and records come on the actions topic."""

from dataclasses import replace

from ctd_worker.config.model import Config
from ctd_worker.config.reload import Reloader
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.follower import ActionFollower
from ctd_worker.kafka.actions.ledger import Term
from ctd_worker.kafka.actions.records import Ban, FalseAlarm
from ctd_worker.logs import log
from ctd_worker.respond.bgp.speaker import BgpSpeaker
from ctd_worker.respond.conditions import Conditions, reroutings_in
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.overrides import Overrides
from ctd_worker.respond.recorder import Recorder
from ctd_worker.respond.scope import Scope

_NEED_A_RESTART = (
    *("webhooks", "chat_webhooks", "program", "hook_timeout", "exabgp"),
    *("dry_run", "max_age", "hold", "metrics_port"),
)
_FORGETTING_INTERVAL = 60.0


def scope_of(config: Config) -> Scope:
    return Scope(config.respond, config.respond_by_policy, config.detector.customers)


class Updates:
    """Each method is cheap enough for every turn. `now` is in epoch seconds."""

    def __init__(
        self,
        reloader: Reloader,
        conditions: Conditions,
        bgp: BgpSpeaker | None,
        recorder: Recorder,
        metrics: RespondMetrics,
    ) -> None:
        self._reloader = reloader
        self._first = reloader.config
        self._conditions = conditions
        self._bgp = bgp
        self._recorder = recorder
        self._metrics = metrics
        self._is_refused = False
        self._has_resumed = self._first.respond.dry_run
        self._terms: list[Term] = []
        self._last_logged = 0
        self._commands_as_of = -1
        self._reroutings_as_of: tuple[int, ...] = ()

    def take_settings(self, now: float) -> None:
        if config := self._reloader.poll():
            try:
                self._apply(config, now)
                self._is_refused = False
            except UserError as error:
                log.error("the settings stay as they were, as the new ones have an error: %s", error)
                self._is_refused = True
        self._metrics.config_error.set(self._is_refused or bool(self._reloader.error))

    def take_commands(self, follower: ActionFollower, now: float) -> None:
        changes, settings = follower.changes, self._first.respond
        self._conditions.is_known = bool(changes) or follower.problem is None
        if changes == self._commands_as_of:
            return
        self._commands_as_of = changes
        if changes and not self._has_resumed:
            self._recorder.resume(
                follower.latest_deeds(now), routes=settings.exabgp, bans=bool(settings.program)
            )
            self._has_resumed = True
        if (terms := follower.terms(now)) != self._terms:
            self._terms, self._conditions.overrides = terms, Overrides(terms)
            self._log_commands(now)
            if self._bgp:
                self._bgp.hurry()

    def take_reroutings(self, follower: ActionFollower, now: float) -> None:
        """Our own deeds count before they are written, and even if they never are."""
        as_of = (follower.changes, self._recorder.changes, int(now / _FORGETTING_INTERVAL))
        if self._first.respond.chat_webhooks and as_of != self._reroutings_as_of:
            deeds = {deed.subject: deed for deed in follower.latest_deeds(now)} | dict(self._recorder.latest)
            self._conditions.reroutings, self._reroutings_as_of = reroutings_in(deeds.values()), as_of

    def _apply(self, config: Config, now: float) -> None:
        first = self._first
        kept = {name: getattr(first.respond, name) for name in _NEED_A_RESTART}
        general = replace(config.respond, **kept)
        if first.respond.protect and not general.protect:
            raise UserError("protect is now empty, which would lift every limit; restart if that is meant")
        policies = {name: replace(policy, **kept) for name, policy in config.respond_by_policy.items()}
        scope = Scope(general, policies, config.detector.customers)
        if self._bgp:
            self._bgp.revise(scope, now)
        self._conditions.scope = scope
        log.info("the new settings are in force")
        if general != config.respond or config.kafka != first.kafka:
            log.warning("changes to the hooks, Kafka, exabgp, dry_run, hold and max_age wait for a restart")

    def _log_commands(self, now: float) -> None:
        for command, ends in self._terms:
            # False alarms are left out, since a start would list a year's.
            if ends > now and command.number > self._last_logged and not isinstance(command, FalseAlarm):
                self._last_logged, kind = command.number, "ban" if isinstance(command, Ban) else "release"
                log.info(
                    "a %s of %s is in force, by %.100s: %.200s",
                    kind,
                    command.victim,
                    command.who,
                    command.why,
                )
