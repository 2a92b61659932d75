"""The default detector: the stages of a step, in order."""

from ctd_worker.detect.calm import CalmSteps
from ctd_worker.detect.events import Event
from ctd_worker.detect.incidents.closing import close_by_settings
from ctd_worker.detect.incidents.drops import may_bring_drops
from ctd_worker.detect.incidents.follow import follow_attacks
from ctd_worker.detect.incidents.tracker import Tracker
from ctd_worker.detect.incidents.turns import take_turns
from ctd_worker.detect.incidents.victims import find_attacks
from ctd_worker.detect.model import TrafficModel
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.rises.screening import find_rises
from ctd_worker.detect.rules import apply_rules
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.state import StoredResidual
from ctd_worker.detect.status import Clock, FactorSizes, Status, View
from ctd_worker.detect.witness import IncomingStep, Witness
from ctd_worker.steps.slab import Slab


class ResidualDetector:
    def __init__(
        self, settings: DetectorSettings, stored: StoredResidual, clock: Clock, witness: Witness | None = None
    ) -> None:
        self._settings, self._witness = settings, witness
        self._model = TrafficModel(settings, stored, clock)
        self._incidents = Tracker(settings, stored.incidents, self._model.sight.exporters)
        self._calm = CalmSteps(settings, stored.calm)

    def update(self, slab: Slab, policy: Policy) -> list[Event]:
        self._model.view_seconds = {}
        slab = self._model.receive(slab)
        if (
            self._incidents.can_wait(slab.step)
            and self._calm.can_wait(slab, self._model, policy)
            and not may_bring_drops(slab, self._incidents.open)
        ):
            self._calm.put_off(slab)
            return self.catch_up(policy) if self._calm.are_due else []
        return self.catch_up(policy) + self._judge([slab], policy)

    def catch_up(self, policy: Policy) -> list[Event]:
        return self._judge(self._calm.take(), policy) if self._calm else []

    def _judge(self, slabs: list[Slab], policy: Policy) -> list[Event]:
        """One step, or a stretch of calm ones."""
        ended = self._incidents.begin_step(slabs[0].step)
        # All of the step's traffic, as arrays.
        evidence = self._model.observe(slabs, policy, self._incidents.known_victims(slabs[-1].step))
        turns = take_turns(evidence, self._incidents.open, policy)
        screening = find_rises(evidence, policy, turns.waiting_hosts, self._incidents.room_for_rises())
        # The few targets that rose, one at a time.
        alarms = apply_rules(screening.rises)
        open_prefixes = self._incidents.open_prefixes(slabs[0].step)
        attacks = find_attacks(evidence, alarms, open_prefixes, turns.waiting_hosts, policy)
        events, lesson = follow_attacks(evidence, attacks, turns, self._incidents, policy)
        if self._witness:
            self._witness.see_incoming(IncomingStep(evidence, screening, attacks, self._incidents, policy))
        # Only now is it known which traffic must not be learned.
        self._model.learn(evidence, screening, lesson, policy)
        self._calm.note_judged(slabs)
        return ended + events + self._incidents.end_step(slabs[-1].step)

    def change_policy(self, before: Policy, after: Policy) -> list[Event]:
        self._model.former_scopes.note_change(before, after, self._model.what.ticks.count)
        return close_by_settings(self._incidents, before, after)

    def end_incidents(self) -> list[Event]:
        return self._incidents.expire(None)

    @property
    def view_seconds(self) -> dict[View, float]:
        return self._model.view_seconds

    def to_state(self) -> StoredResidual:
        model = self._model
        return StoredResidual(
            what=model.what.to_state(),
            who=model.who.to_state(),
            clients=model.clients.table.to_state(),
            waiting_clients=list(model.clients.waiting),
            long_flows=model.long_flows,
            exports=model.exports,
            sent=model.sent,
            incidents=self._incidents.to_state(),
            unexplained=model.unexplained,
            week=model.week.to_state(),
            answering_share=model.answering_share,
            calm=self._calm.to_state(),
            paths=model.paths,
            sight=model.sight.to_state(),
            former_scopes=list(model.former_scopes.scopes),
        )

    def status(self) -> Status:
        what, who = self._model.what, self._model.who
        sizes: dict[View, FactorSizes] = {
            "what": FactorSizes.of(what.model),
            "who": FactorSizes.of(who.model),
        }
        # After an upgrade from format 1, the view `what` warms up by itself.
        remaining = max(self._settings.warmup_steps - what.ticks.count, 0) * self._settings.step
        model, incidents = self._model, self._incidents.announced(self._calm.waiting)
        shortfall = model.shortfall() + self._incidents.shortfall
        return Status(
            sizes,
            model.unexplained,
            remaining,
            incidents,
            model.week.days,
            shortfall,
            silences=model.sight.exporters.silences.copy(),
            awaited=self._incidents.awaited_exporters(),
        )
