"""The default detector: what R leaves unexplained of a target's fiber, against that target's past."""

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, State
from ctd_worker.detect.baselines import SCORES, TRAFFIC, WEIGHT, Baselines
from ctd_worker.detect.clock import Clock
from ctd_worker.detect.crowds import Crowds
from ctd_worker.detect.events import Event
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.exchanges import Exchanges
from ctd_worker.detect.incidents import Incidents
from ctd_worker.detect.overlaps import Overlaps
from ctd_worker.detect.pairs import Pairs, Scope
from ctd_worker.detect.rates import Rates
from ctd_worker.detect.regulars import Regulars
from ctd_worker.detect.response import Response
from ctd_worker.detect.review import Review
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import FactorSizes, Status, View
from ctd_worker.detect.targets import YOUNG_SECONDS, Targets
from ctd_worker.detect.verdict import judge, measure
from ctd_worker.steps.slab import Slab

_REGULAR_SECONDS = 7 * 24 * 3600.0
_NOTABLE_SOURCES, _NOTABLE_PPS = 2.0, 10.0
"""A target that never reaches either needs no baseline."""


class ResidualDetector:
    """Each step is measured, then judged, and only then learned from, leaving out what is under attack."""

    def __init__(self, settings: DetectorSettings, state: State | None = None) -> None:
        saved = state or {}
        self._settings = settings
        self.view_seconds: dict[View, float] = {}
        self._scope = Scope(settings)
        self._clock = Clock(settings, saved.get("clock"))
        self._exchanges = Exchanges(saved.get("exchanges"))
        self._crowds = Crowds(settings, saved.get("crowds"))
        self._baselines = Baselines(settings, saved.get("baselines"))
        self._regulars = Regulars(settings.steps_in(_REGULAR_SECONDS), saved.get("regulars"))
        self._rates = Rates(settings, saved.get("rates"))
        self._overlaps = Overlaps(settings.steps_in(YOUNG_SECONDS) + 1, saved.get("overlaps"))
        self._incidents = Incidents(settings, saved.get("incidents"))
        self._unexplained: float = saved.get("unexplained", 0.0)
        self._review = Review(self._clock, self._crowds, self._baselines, self._regulars, settings.floor)
        self._response = Response(settings, self._clock, self._rates, self._regulars, self._incidents)

    def update(self, slab: Slab) -> list[Event]:
        events = self._incidents.begin_step(slab.step)
        self._clock.advance(slab.step)
        pairs = Pairs(slab, self._scope, self._settings.step)
        traffic = self._rates.record(pairs)
        evidence = self._gather(pairs)
        normal, blamed = np.zeros(len(evidence.targets), bool), np.zeros(len(pairs), bool)
        suspects = (evidence.excess() >= 1) & ~evidence.announced
        if suspects.any():
            normal = self._review.acquit(evidence, suspects)
        if self._incidents.open or suspects.any():
            events += self._response.respond(evidence, normal, blamed)
        self._learn(evidence, traffic, normal, blamed)
        return events + self._incidents.expire(slab.step)

    def end_incidents(self) -> list[Event]:
        return self._incidents.expire(None)

    def to_state(self) -> State:
        return {
            "clock": self._clock.to_state(),
            "exchanges": self._exchanges.to_state(),
            "crowds": self._crowds.model.to_state(),
            "baselines": self._baselines.to_state(),
            "regulars": self._regulars.to_state(),
            "rates": self._rates.overlaps.to_state(),
            "overlaps": self._overlaps.to_state(),
            "incidents": self._incidents.to_state(),
            "unexplained": self._unexplained,
        }

    def status(self) -> Status:
        incidents = self._incidents.announced()
        return Status(
            {"who": FactorSizes.of(self._crowds.model)},
            self._unexplained,
            self._clock.warmup_remaining,
            incidents,
        )

    def _gather(self, pairs: Pairs) -> Evidence:
        exchange = self._exchanges.read(pairs)
        targets = Targets(pairs, exchange, self._settings.floor)
        usual = self._baselines.recall(targets.keys)
        explanation = self._crowds.explain(pairs.step, targets, usual.mean[:, WEIGHT])
        large = targets.weight[explanation.projected]
        self._unexplained = float(
            (explanation.residual[explanation.projected] * large).sum() / max(large.sum(), 1e-12)
        )
        measured = measure(pairs, targets, explanation, self._overlaps, self._settings.floor)
        announced = self._under_attack(pairs, targets)[1]
        verdict = judge(measured, usual, explanation.in_basis, announced, self._clock.backlog, self._settings)
        if self._clock.warming:
            verdict.sources[:] = verdict.packets[:] = 0
        over_ceiling = np.zeros(len(targets), bool)
        over_ceiling[: targets.host_count] = self._rates.over_ceiling(pairs)
        return Evidence(
            pairs, exchange, targets, explanation, measured, usual, verdict, over_ceiling, announced
        )

    def _under_attack(self, pairs: Pairs, targets: Targets) -> tuple[Mask, Mask]:
        """The targets that have an incident, and those of them whose incident is announced."""
        attacked, announced = np.zeros((2, len(targets)), bool)
        for victim, incident in self._incidents.open.items():
            members = targets.standing_for(victim, pairs.hosts_in(victim))
            attacked[members] = True
            announced[members] |= incident.facts.announced
        return attacked, announced

    def _learn(self, evidence: Evidence, traffic: Floats, normal: Mask, blamed: Mask) -> None:
        """`normal` marks the targets whose traffic is accepted as it is, however unlike their past."""
        pairs, targets, usual = evidence.pairs, evidence.targets, evidence.usual
        scores = evidence.measured[:, SCORES] / self._clock.backlog
        taught = np.zeros_like(usual.mean)
        taught[:, SCORES] = scores if self._clock.warming else evidence.verdict.learnable
        taught[: targets.host_count, TRAFFIC] = traffic
        sources, packets, _ = taught[:, TRAFFIC].T
        notable = np.maximum(scores[:, WEIGHT], sources) >= _NOTABLE_SOURCES
        notable |= packets >= _NOTABLE_PPS * pairs.step_seconds
        unusual = ~(evidence.verdict.ordinary | normal | self._clock.warming)
        if normal.any():
            usual.peak[normal] = np.maximum(usual.peak, scores)[normal]
        if self._incidents.open:
            attacked, announced = self._under_attack(pairs, targets)
            unusual |= attacked
            # A victim's means only follow its other traffic upwards, as the day goes on under attack.
            rest = np.minimum(taught[attacked, SCORES], evidence.without(blamed)[attacked])
            taught[attacked] = usual.mean[attacked]
            taught[attacked, SCORES] = np.maximum(taught[attacked, SCORES], rest)
            scores[announced] = usual.rise[announced] = 0
        ordinary = ~targets.spread(unusual)
        self._baselines.learn(targets.keys, usual, taught, scores, notable)
        self._regulars.add(self._clock.ticks, pairs.keys[ordinary[pairs.hosts] & pairs.watched])
        self._crowds.learn(pairs.step, evidence.explanation, ordinary)
