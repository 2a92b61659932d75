"""The default detector. A step flows one way: measure, explain, rules, incidents, and only then learning."""

from functools import partial

import numpy as np

from ctd_worker.detect.arrays import ratio
from ctd_worker.detect.events import Event
from ctd_worker.detect.incidents.response import respond
from ctd_worker.detect.incidents.tracker import StoredIncidents, Tracker
from ctd_worker.detect.measure.answers import read_answers
from ctd_worker.detect.measure.inflow import Inflow, read_inflow
from ctd_worker.detect.measure.long_flows import LongFlows
from ctd_worker.detect.measure.targets import find_targets
from ctd_worker.detect.measure.traits import UNSOLICITED
from ctd_worker.detect.model.clients import WIDTH, ClientMemory, Sightings
from ctd_worker.detect.model.table import StoredTable, Table
from ctd_worker.detect.model.usual_sources import SOURCES
from ctd_worker.detect.networks import RateTable, Scope
from ctd_worker.detect.rules import RULES
from ctd_worker.detect.rules.evidence import Evidence
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import Clock, FactorSizes, Status, View
from ctd_worker.detect.views import StoredView, What, Who
from ctd_worker.steps.keys import Keys
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part


class StoredResidual(Part, frozen=True, tag=2):
    what: StoredView
    who: StoredView
    clients: StoredTable
    waiting_clients: list[Sightings]
    long_flows: LongFlows
    sent: Keys
    incidents: StoredIncidents | None
    unexplained: float


_NO_CLIENTS = Table.empty(WIDTH, np.uint32)
_NEW = StoredResidual(What.NEW, Who.NEW, _NO_CLIENTS, [], LongFlows.none(), np.empty(0, np.uint64), None, 0.0)


class ResidualDetector:
    def __init__(self, settings: DetectorSettings, stored: StoredResidual | None, clock: Clock) -> None:
        stored = stored or _NEW
        self._settings, self._clock, self._scope = settings, clock, Scope(settings)
        self._floors, self._ceilings = RateTable(settings.floors), RateTable(settings.ceilings)
        self._what, self._who = What(settings, stored.what), Who(settings, stored.who)
        self._clients = ClientMemory(settings, stored.clients, stored.waiting_clients)
        self._tracker = Tracker(settings, stored.incidents)
        self._long_flows, self._sent, self._unexplained = stored.long_flows, stored.sent, stored.unexplained
        self.view_seconds: dict[View, float] = {}

    def update(self, slab: Slab) -> list[Event]:
        events, running = self._tracker.begin_step(slab.step), self._long_flows.running_beside(slab)
        evidence = self._gather(read_inflow(slab, running, self._scope, self._settings.step))
        alarms = [alarm for rule in RULES for alarm in rule(evidence)]
        outcome = respond(evidence, alarms, self._tracker, self._what.usual_mix)

        began = self._clock()
        self._what.learn(evidence, outcome)
        between = self._clock()
        self._who.learn(evidence, outcome)
        # Attackers are noted only where they may reconnect: forged ones would crowd out the real clients.
        noted = ~outcome.alarmed | ~evidence.inflow.has(UNSOLICITED)
        self._clients.learn(evidence.inflow, self._who.ticks.count, noted, outcome.announced)
        self.view_seconds["what"] += between - began
        self.view_seconds["who"] += self._clock() - between
        self._long_flows = running.joined_by(slab, self._settings)
        self._sent = evidence.answers.sent
        projected = evidence.who.crowds.projected
        sources = evidence.who.counts[SOURCES, projected]
        self._unexplained = float(ratio(evidence.who.crowds.residual[projected] @ sources, sources.sum()))
        return events + outcome.events + self._tracker.expire(slab.step)

    def end_incidents(self) -> list[Event]:
        return self._tracker.expire(None)

    def to_state(self) -> StoredResidual:
        views = self._what.to_state(), self._who.to_state()
        clients = self._clients.table.to_state(), list(self._clients.waiting)
        incidents = self._tracker.to_state()
        return StoredResidual(*views, *clients, self._long_flows, self._sent, incidents, self._unexplained)

    def status(self) -> Status:
        sizes: dict[View, FactorSizes] = {
            "what": FactorSizes.of(self._what.model),
            "who": FactorSizes.of(self._who.model),
        }
        # After an upgrade the view `what` warms up by itself.
        remaining = max(self._settings.warmup_steps - self._what.ticks.count, 0) * self._settings.step
        return Status(sizes, self._unexplained, remaining, self._tracker.announced())

    def _gather(self, inflow: Inflow) -> Evidence:
        settings, targets, attacked = self._settings, find_targets(inflow), np.zeros(len(inflow), bool)
        floors, ceilings = self._floors.rates(targets.addresses), self._ceilings.rates(inflow.host_addresses)
        if self._what.ticks.warming:
            # An incident from a version 1 snapshot has no excess, and its flood must not be learned.
            for victim, incident in self._tracker.open.items():
                attacked[inflow.rows_of(inflow.hosts_in(victim))] |= (
                    incident.announced and not incident.excess
                )
        began = self._clock()
        what = self._what.observe(inflow, targets, floors, attacked)
        between = self._clock()
        answers = read_answers(inflow, self._sent)
        who, ticks = self._who.observe(inflow, targets, answers), self._who.ticks
        self.view_seconds = {"what": between - began, "who": self._clock() - between}
        recall = partial(self._clients.recall, inflow, ticks.count)
        return Evidence(settings, ticks, inflow, answers, targets, what, who, recall, floors, ceilings)
