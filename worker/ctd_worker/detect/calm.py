"""Putting off the small steps in which nothing changes, so that a minute of them is judged at once.

A small step costs nearly as much as a large one. Nothing is left out: the steps that were put off are
measured, judged and learned as one stretch, before any step that cannot wait.
"""

import numpy as np

from ctd_worker.detect.arrays import Floats, ratio
from ctd_worker.detect.measure.cells import cell_keys
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.model import TrafficModel
from ctd_worker.detect.policy import FLOORS_FOR_EACH_WIDENING, Policy
from ctd_worker.detect.quantities import Amounts
from ctd_worker.detect.rises.alarm import KEEPS_OPEN
from ctd_worker.detect.rises.risen_rates import SESSION_FLOORS, TRANSFER_FLOORS
from ctd_worker.detect.rises.selections import SAMPLES_FOR_EACH_STRANGER
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.state import StoredCalm
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import Indices, address_keys, distinct, prefixes, run_starts
from ctd_worker.steps.slab import Slab

LONGEST_STRETCH_SECONDS = 60.0
FIRST_STRETCH_SECONDS = 600.0
"""Until the model has seen this much traffic, its rates change too quickly for any step to wait."""
MOST_ROWS = 500
"""A larger step costs more by its rows than by being a step, and gains little by waiting."""
ROWS_SWING = 1.5
"""The factor by which the rows of a step may exceed those of the latest steps without counting."""
FEWEST_OF_A_CROWD = 10.0
"""A floor of session packets from fewer sources than this is taken for transfers, which can wait."""
STANDARD_ERRORS = 2.0
"""So many are taken off a step's gain. The rules take off more, so what they would find does not wait."""


class CalmSteps:
    def __init__(self, settings: DetectorSettings, stored: StoredCalm) -> None:
        self._settings = settings
        self._waiting = [Slab.from_state(each) for each in stored.waiting]
        self._usual_rows = stored.usual_rows

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def can_wait(self, slab: Slab, model: TrafficModel, policy: Policy) -> bool:
        """Whether the step is small, follows those that wait, and brings no rise in sources or in rates."""
        steps_in = self._settings.steps_in
        if model.what.ticks.count < steps_in(FIRST_STRETCH_SECONDS) or slab.shed or not len(slab):
            return False
        if not 0 < slab.step - self._latest_step(model) < steps_in(LONGEST_STRETCH_SECONDS):
            return False
        most_rows = ROWS_SWING * self._usual_rows + KEEPS_OPEN * policy.source_floor
        if len(slab) > min(most_rows, MOST_ROWS):
            return False
        if policy.has_ceilings and self._may_break_a_ceiling(slab, model, policy):
            return False
        return not _may_bring_a_rise(slab, model, policy, self._settings.step)

    def put_off(self, slab: Slab) -> None:
        self._waiting.append(slab)

    @property
    def are_due(self) -> bool:
        """Whether the steps that wait span the longest stretch."""
        steps = self._waiting[-1].step - self._waiting[0].step + 1
        return steps >= self._settings.steps_in(LONGEST_STRETCH_SECONDS)

    @property
    def waiting(self) -> list[Slab]:
        return self._waiting

    def take(self) -> list[Slab]:
        waiting, self._waiting = self._waiting, []
        return waiting

    def note_judged(self, slabs: list[Slab]) -> None:
        self._usual_rows = sum(map(len, slabs)) / len(slabs)

    def to_state(self) -> StoredCalm:
        return StoredCalm([slab.to_state() for slab in self._waiting], self._usual_rows)

    def _latest_step(self, model: TrafficModel) -> int:
        return self._waiting[-1].step if self._waiting else model.what.ticks.step or 0

    def _may_break_a_ceiling(self, slab: Slab, model: TrafficModel, policy: Policy) -> bool:
        """Whether the lowest ceiling would be broken if all that may still be flowing went to one host."""
        waiting = layout.join([model.long_flows.rows, *(each.rows for each in self._waiting)])
        lasted, _ = layout.unpack_timing(waiting)
        amounts = Amounts(np.concatenate([layout.counts(slab.rows), layout.counts(waiting)[lasted > 0]]).T)
        most = policy.lowest_ceiling.times(self._settings.step)
        return bool(amounts.packets.sum() > most.packets or 8 * amounts.bytes.sum() > most.bits)


def _may_bring_a_rise(slab: Slab, model: TrafficModel, policy: Policy, seconds: float) -> bool:
    """Whether a host or a prefix may exceed what was expected of it by half of its floor."""
    rows, floor = slab.rows, policy.lowest_floor
    amounts, kinds = Amounts(layout.counts(rows).T), layout.unpack_kinds(rows)
    packets, (lasted, sampling) = amounts.packets / seconds, layout.unpack_timing(rows)
    # One source counts for no more of a session flood than one of a crowd could.
    of_a_crowd = np.maximum(SAMPLES_FOR_EACH_STRANGER * sampling / seconds, floor.packets / FEWEST_OF_A_CROWD)
    floors = np.where(
        KindColumns(kinds).in_session,
        (np.minimum(packets, of_a_crowd) / SESSION_FLOORS + packets / TRANSFER_FLOORS) / floor.packets,
        np.maximum(packets / floor.packets, amounts.bytes * (8 / seconds / floor.bits)),
    )
    if floors.sum() < KEEPS_OPEN:
        return False
    hosts = address_keys(rows[:, layout.DST])
    keys, cells = distinct(cell_keys(hosts, kinds))
    expected = model.what.expected_packets(keys, policy)
    gained = np.maximum(1 - ratio(expected, np.bincount(cells, packets)), 0)[cells]
    variances = floors * floors * ratio(sampling - 1, amounts.packets * np.maximum(lasted, 1)) * (gained > 0)
    gains = floors * gained
    on_all = float(gains.sum() - STANDARD_ERRORS * np.sqrt(variances.sum()))
    if on_all >= KEEPS_OPEN * FLOORS_FOR_EACH_WIDENING**2:
        return True
    if on_all >= KEEPS_OPEN * FLOORS_FOR_EACH_WIDENING:
        _, networks = distinct(address_keys(prefixes(rows[:, layout.DST])))
        if _greatest(gains, variances, networks) >= KEEPS_OPEN * FLOORS_FOR_EACH_WIDENING:
            return True
    return _greatest(gains, variances, run_starts(hosts).cumsum()) >= KEEPS_OPEN


def _greatest(gains: Floats, variances: Floats, groups: Indices) -> float:
    """The greatest gain of any group of rows, less what luck in sampling could explain."""
    return float(
        (np.bincount(groups, gains) - STANDARD_ERRORS * np.sqrt(np.bincount(groups, variances))).max()
    )
