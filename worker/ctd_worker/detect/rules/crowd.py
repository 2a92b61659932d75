"""A crowd of sources that a target neither knows nor talks with, however little they send."""

from collections.abc import Iterator

import numpy as np

from ctd_worker.detect.arrays import Floats, largest, ratio, sum_by
from ctd_worker.detect.events import Excess
from ctd_worker.detect.measure.rates import row_rates
from ctd_worker.detect.measure.traits import REPLY, UNSOLICITED
from ctd_worker.detect.model.surges import MOST_SURGES
from ctd_worker.detect.model.usual_sources import SCALED, SUSPECT, UNEXPLAINED
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.thresholds import (
    CERTAIN,
    CONTINUES,
    DOMINANT,
    GROWN,
    MINOR,
    OVER_MEAN,
    OVER_PEAK,
    PATIENCE_SECONDS,
    PREFIX_FLOORS,
    WEAK_SUSPICION,
)
from ctd_worker.steps.keys import Indices, distinct


def hostile_crowd(evidence: Evidence) -> Iterator[Alarm]:
    """The suspect sources that R does not explain are a floor above what the target's past allows."""
    who, settings, targets = evidence.who, evidence.settings, evidence.targets
    counts, hosts = who.counts, len(evidence.inflow.host_keys)
    if counts[UNEXPLAINED].max(initial=0) < CONTINUES * settings.source_floor:
        return
    floors = settings.source_floor * np.where(targets.levels > 0, PREFIX_FLOORS, 1.0)
    mean = np.maximum(who.past.mean * evidence.ticks.backlog, who.early_counts)
    peak = who.past.peak * (targets.levels == 0)  # a sweep of a prefix must not hide the next carpet
    allowed = np.maximum(
        mean[:2] * (1 + OVER_MEAN / settings.sensitivity), peak * (1 + OVER_PEAK / settings.sensitivity)
    )
    # Once R has dropped a host's fibers, its crowd is unexplained again, and that is no news.
    in_basis = np.pad(who.crowds.in_basis, (0, len(targets) - hosts))
    allowed = np.where(in_basis, allowed[UNEXPLAINED], allowed[SUSPECT])
    # Nor is it when a host stops answering the sources that it always had, or when sampling gets finer.
    grown = counts[SCALED] > (1 + GROWN / settings.sensitivity) * mean[SCALED]
    levels = (counts[UNEXPLAINED] - allowed) * grown / floors
    for target in largest(levels, MOST_SURGES).tolist():
        if levels[target] >= CONTINUES:
            yield from _alarm(evidence, target, float(allowed[target]), float(floors[target]))

    # With no past, only a host's plainly unsolicited sources count, and only if they are most of its sources.
    if (
        who.early.any()
        and (unsolicited := (who.suspicion == 1) & who.early & evidence.inflow.has(UNSOLICITED)).any()
    ):
        plain = evidence.inflow.by_host(who.presence * unsolicited)
        least = np.maximum(CERTAIN * settings.source_floor, DOMINANT * evidence.inflow.by_host(who.presence))
        for host in (plain >= least).nonzero()[0][:MOST_SURGES].tolist():
            yield from _alarm(evidence, host, 0.0, CERTAIN * settings.source_floor, from_the_start=True)


def _alarm(
    evidence: Evidence, target: int, allowed: float, floor: float, from_the_start: bool = False
) -> Iterator[Alarm]:
    inflow, who = evidence.inflow, evidence.who
    rows = inflow.rows_of(evidence.targets.hosts_of(target))
    weights = who.presence[rows] * who.suspicion[rows] * ~who.crowds.explained[rows]
    regular = evidence.regulars(evidence.regular_before)[rows] & (not from_the_start)
    regular &= ~(inflow.has(UNSOLICITED) & inflow.has(REPLY))[rows]  # a reflector is nobody's client
    # The past already allows for the regular clients, so they come off both sides.
    allowed *= 1 - ratio(weights[regular].sum(), weights.sum())
    weights = weights * np.where(regular, WEAK_SUSPICION, 1.0)
    if evidence.targets.levels[target]:  # A source that reaches many hosts, as a scanner does, is still one.
        sources = distinct(inflow.source_keys[rows])[1]
        weights *= np.minimum(ratio(inflow.scale[rows], sum_by(sources, weights, len(rows))[sources]), 1)
    measured = float(weights.sum())
    level = float(measured - allowed) / floor
    if level < CONTINUES:
        return
    at_fault = _in_main_kinds(evidence, rows, weights, allowed)
    weak = who.suspicion[rows[at_fault]] < 1
    if weak.mean() < 1 - DOMINANT:
        at_fault = at_fault[~weak]
    given = evidence.floors[:, target]
    if not np.isnan(given).all() and not (row_rates(inflow, rows[at_fault])[:2].sum(axis=1) >= given).any():
        return
    may_be_clients = bool(weights[who.suspicion[rows] == 1].sum() < DOMINANT * (measured - allowed))
    certain = measured - allowed >= CERTAIN * max(floor, evidence.settings.min_sources)
    patience = PATIENCE_SECONDS if may_be_clients else 0.0 if certain else inflow.seconds
    excess = Excess("unexplained sources", "sources", round(measured, 1), round(float(allowed + floor), 1))
    rows, parts = rows[at_fault], weights[at_fault] / floor
    yield Alarm(target, "sources", level, rows, parts, excess, patience, may_be_clients, from_the_start)


def _in_main_kinds(evidence: Evidence, rows: Indices, weights: Floats, usual: float) -> Indices:
    """The places of the suspect rows whose kind holds too many of them to be the `usual` strangers."""
    inflow = evidence.inflow
    # Without ports, all that sets a newcomer apart from a flood of single packets is that it sends more.
    sorts = inflow.kinds[rows] << 1 | inflow.seen_often[rows]
    kinds = distinct(sorts.view(np.uint64), nearly_sorted=True)[1]
    totals = sum_by(kinds, weights, len(rows))
    least = min(max(usual, MINOR * weights.sum()), (1 - DOMINANT) * totals.max())
    return ((totals[kinds] >= least) & (weights > 0)).nonzero()[0]
