"""How far each of a step's targets stands out by its suspect sources, for all of them at once.

A level of 1 is the target's floor. One that does not pass gets 0.
"""

from typing import NamedTuple

import numpy as np

from ctd_worker.detect.arrays import Floats, sum_by
from ctd_worker.detect.baselines.usual_sources import Suspects
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.rises.alarm import KEEPS_OPEN
from ctd_worker.detect.rises.strangers import PREFIX_SOURCE_FLOORS

BURST_SWING = 0.5
"""The share by which sources may exceed a past burst without counting: bursts recur at about one height."""
LEAST_MORE_SOURCES = 0.2
"""The share by which a target's sources must really be more, however suspect they have become."""


class RisenSources(NamedTuple):
    """A value for each target."""

    levels: Floats
    allowed: Floats
    """Where it passes, the most suspects that its past accounts for."""


def above_the_usual(evidence: Evidence, policy: Policy) -> RisenSources:
    view, risen = evidence.who, RisenSources(*np.zeros((2, len(evidence.targets))))
    numbers = np.flatnonzero(view.tally.all.unexplained >= KEEPS_OPEN * policy.source_floor)
    if evidence.targets.widenings[numbers].any():
        numbers = numbers[_scattered(evidence)[numbers] >= KEEPS_OPEN * policy.source_floor]
    if not len(numbers):
        return risen
    counts, is_host = view.tally.all[numbers], evidence.targets.widenings[numbers] == 0
    usual = (view.past.mean[numbers] * view.ticks.backlog).at_least(view.tally.of(view.early)[numbers])
    quiet = evidence.week.suspects_on_earlier_days(evidence.targets.keys[numbers], evidence.inflow.step)
    bursts = view.past.peak[numbers].at_least(Suspects.of(suspect=quiet, unexplained=quiet))
    # A prefix's bursts are not allowed for, or a scanner's sweep of it would hide the next carpet.
    bursts = bursts * is_host * (1 + BURST_SWING / policy.sensitivity)
    allowed = (Suspects.among(usual) * policy.usual_margin).at_least(bursts)
    # Once R has dropped a host's fibers, its crowd is unexplained again, and that is no news.
    in_basis = is_host & view.crowds.in_basis.take(numbers, mode="clip")
    most = np.where(in_basis, allowed.unexplained, allowed.suspect)
    # Nor is it news when a host stops answering the sources that it always had, or when sampling gets finer.
    are_more = counts.scaled > (1 + LEAST_MORE_SOURCES / policy.sensitivity) * usual.scaled
    floors = policy.source_floor * np.where(is_host, 1.0, PREFIX_SOURCE_FLOORS)
    levels = (counts.unexplained - most) * are_more / floors
    risen.levels[numbers], risen.allowed[numbers] = np.where(levels >= KEEPS_OPEN, levels, 0.0), most
    return risen


def _scattered(evidence: Evidence) -> Floats:
    """Each target's unexplained sources, but for a prefix without a host that has most of them.

    That host is attacked by itself, and judging its prefix too would cost as much again.
    """
    counts, prefixes = evidence.who.tally.all.unexplained, evidence.targets.crowd_prefixes
    of_hosts = counts[: len(prefixes)]
    return counts - sum_by(prefixes, of_hosts * (of_hosts > counts[prefixes] / 2), len(counts))


def from_the_start(evidence: Evidence, policy: Policy) -> Floats:
    """The level of each host's unsolicited sources that have no past."""
    inflow, view, levels = evidence.inflow, evidence.who, np.zeros(len(evidence.targets))
    if view.early.any():
        sources = inflow.by_host(view.presence * view.suspicion * (view.early & inflow.kind.unsolicited))
        levels[: len(sources)] = sources / policy.source_floor
    return np.where(levels >= 1, levels, 0.0)
