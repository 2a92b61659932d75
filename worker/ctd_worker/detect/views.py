"""The two views of a step: each measures it, explains it by its own CTD-D, and learns from it afterwards."""

from functools import partial
from typing import Any

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, largest, sum_by
from ctd_worker.detect.incidents.response import Outcome
from ctd_worker.detect.measure.answers import Answers
from ctd_worker.detect.measure.clock import Ticks
from ctd_worker.detect.measure.inflow import BYTES, PACKETS, Inflow
from ctd_worker.detect.measure.rates import measure_rates
from ctd_worker.detect.measure.suspicion import presence, suspicion
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.detect.model import usual_rates, usual_sources
from ctd_worker.detect.model.crowds import explain_crowds, learn_crowds
from ctd_worker.detect.model.factors import open_model
from ctd_worker.detect.model.mixes import learn_mixes
from ctd_worker.detect.model.surges import find_surges
from ctd_worker.detect.model.table import StoredTable, Table
from ctd_worker.detect.rules.evidence import Evidence, WhatView, WhoView
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import FLOOR_PPS, MEAN_SECONDS, MINOR, RECENT_SECONDS
from ctd_worker.steps.keys import Keys, combine
from ctd_worker.stored import Part

_MIXES_A_TURN = 256


class StoredView(Part, frozen=True, tag=2):
    ticks: Ticks
    usual: StoredTable
    model: dict[str, Any] | None
    """As `DynamicCTD.to_state` gives it; None for a view that has yet to start."""


class What:
    """Kind × target × time."""

    NEW = StoredView(Ticks.start(), Table.empty(usual_rates.WIDTH), None)

    def __init__(self, settings: DetectorSettings, stored: StoredView) -> None:
        self._settings, self.ticks = settings, stored.ticks
        self._usual = usual_rates.UsualRates(settings, stored.usual)
        self.model = open_model(stored.model, settings, settings.max_mixes)

    def observe(self, inflow: Inflow, targets: Targets, floors: Floats, attacked: Mask) -> WhatView:
        """`attacked` rows go to a known victim, so they are not taken as usual for want of a past."""
        self.ticks = self.ticks.advanced(inflow.step, self._settings)
        rates = measure_rates(inflow, targets)
        past = self._usual.recall(rates, self.ticks)
        early = self.ticks.began_in_warmup(inflow.lasted + inflow.held, self._settings) & ~attacked
        share, basis, ticks = rates.share(inflow, early), self.model.basis, self.ticks
        surges = find_surges(targets, rates, past, share, floors, basis, self._usual, ticks, self._settings)
        return WhatView(rates, past, surges, early)

    def usual_mix(self, targets: Keys) -> usual_rates.UsualMix | None:
        return None if self.ticks.warming else self._usual.mix_of(targets, self.ticks)

    def learn(self, evidence: Evidence, outcome: Outcome) -> None:
        inflow, view, settings, ticks = evidence.inflow, evidence.what, self._settings, self.ticks
        if ticks.count % settings.steps_in(RECENT_SECONDS) == 0 and settings.max_mixes:
            self._learn_mixes(inflow, _calm_hosts(evidence, outcome))
        attacked = view.rates.share(inflow, outcome.alarmed) > 0
        accepted = view.rates.share(inflow, _accepted(outcome, view.early, ticks))
        unlearned = view.rates.share(inflow, outcome.from_the_start) > 0
        self._usual.learn(view.rates, view.past, ticks, attacked, accepted, unlearned)

    def _learn_mixes(self, inflow: Inflow, calm: Mask) -> None:
        """From some of the busy hosts, which change from turn to turn."""
        busy = inflow.by_host(inflow.amounts[PACKETS]) >= MINOR * FLOOR_PPS * inflow.seconds
        hosts = inflow.host_keys[busy & calm]
        hosts = hosts[largest(combine(hosts, np.full(1, self.ticks.count, np.uint64)), _MIXES_A_TURN)]
        if len(hosts):
            cells = self._usual.mixes(hosts, self.ticks)
            seconds = min(self.ticks.count * inflow.seconds, MEAN_SECONDS)
            learn_mixes(self.model, inflow.step, hosts, cells, seconds, inflow.seconds)

    def to_state(self) -> StoredView:
        return StoredView(self.ticks, self._usual.table.to_state(), self.model.to_state())


class Who:
    """Source × target × time, as in the paper."""

    NEW = StoredView(Ticks.start(), Table.empty(usual_sources.WIDTH), None)

    def __init__(self, settings: DetectorSettings, stored: StoredView) -> None:
        self._settings, self.ticks = settings, stored.ticks
        self._usual = usual_sources.UsualSources(settings, stored.usual)
        self.model = open_model(stored.model, settings, settings.max_fibers)

    def observe(self, inflow: Inflow, targets: Targets, answers: Answers) -> WhoView:
        self.ticks = self.ticks.advanced(inflow.step, self._settings)
        present, weights = presence(inflow), suspicion(inflow, answers)
        past, suspect = self._usual.recall(targets.keys, self.ticks), present * weights
        usual = past.mean[usual_sources.SOURCES, : len(inflow.host_keys)]
        crowds = explain_crowds(self.model, inflow, present, inflow.by_host(suspect), usual, self._settings)
        sources = [suspect, suspect * ~crowds.explained, present * inflow.sampling, present]
        by_row = np.array([*sources, inflow.amounts[PACKETS], inflow.amounts[BYTES]])
        counts = targets.with_crowd_prefixes(inflow.by_host(by_row))
        early = self.ticks.began_in_warmup(inflow.lasted + inflow.held, self._settings)
        early_counts = _part(inflow, targets, by_row, counts, early)
        return WhoView(present, weights, early, crowds, by_row, counts, early_counts, past)

    def learn(self, evidence: Evidence, outcome: Outcome) -> None:
        inflow, view, ticks = evidence.inflow, evidence.who, self.ticks
        part = partial(_part, inflow, evidence.targets, view.by_row, view.counts)
        innocent = view.counts - part(outcome.alarmed)
        announced = part(outcome.announced)[usual_sources.PACKETS] > 0
        accepted = part(_accepted(outcome, view.early, ticks))
        unlearned = part(outcome.from_the_start)[usual_sources.PACKETS] > 0
        self._usual.learn(view.counts, innocent, view.past, ticks, announced, accepted, unlearned)
        if len(view.crowds.projected):
            ordinary = self._usual.is_ordinary(view.counts, view.past)[: len(inflow.host_keys)]
            ordinary = (ordinary | ticks.warming) & _calm_hosts(evidence, outcome)
            learn_crowds(self.model, inflow.step, view.crowds, ordinary, self._settings)

    def to_state(self) -> StoredView:
        return StoredView(self.ticks, self._usual.table.to_state(), self.model.to_state())


def _calm_hosts(evidence: Evidence, outcome: Outcome) -> Mask:
    """The hosts that R may learn from: a surge may be an attack that no rule is sure of yet."""
    calm = np.ones(len(evidence.inflow.host_keys), bool)
    calm[evidence.inflow.hosts[outcome.alarmed]] = False
    surging = evidence.what.surges.targets
    if len(surging) and not evidence.what.early.all():
        calm[surging[surging < len(calm)]] = False
    return calm


def _accepted(outcome: Outcome, early: Mask, ticks: Ticks) -> Mask:
    """Growth, and flows that began in the warm-up but were exported after it: both are usual at once."""
    return outcome.accepted if ticks.warming else outcome.accepted | (early & ~outcome.alarmed)


def _part(inflow: Inflow, targets: Targets, by_row: Floats, counts: Floats, rows: Mask) -> Floats:
    """What these rows make up of the `counts` of all."""
    chosen = rows.nonzero()[0]
    if len(chosen) in (0, len(rows)):
        return counts if len(chosen) else np.zeros(counts.shape)
    by_host = sum_by(inflow.hosts.take(chosen), by_row.take(chosen, axis=1), len(inflow.host_keys))
    return targets.with_crowd_prefixes(by_host)
