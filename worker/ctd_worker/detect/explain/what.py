"""The view `what`: kind × target × time. It measures a step, knows its past, and learns from it."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.ctd import Basis
from ctd_worker.detect.arrays import Floats, Mask, largest
from ctd_worker.detect.baselines.lesson import Lesson
from ctd_worker.detect.baselines.ticks import Ticks
from ctd_worker.detect.baselines.usual_rates import (
    MEAN_SECONDS,
    NO_RATES,
    RatesPast,
    RememberedCells,
    UsualRates,
)
from ctd_worker.detect.explain.factors import StoredView, open_model
from ctd_worker.detect.explain.mixes import learn_mixes
from ctd_worker.detect.measure.cells import Cells, measure_cells
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Keys, combine

MIX_TURN_SECONDS = 20.0
"""R learns mixes this often. They come from means over minutes, which hardly change from step to step."""
CALM_TURNS = 15
"""In stretches of calm steps, it takes only one turn in so many."""
BUSY_PPS = 200.0
"""R learns the mixes of hosts that receive at least this much."""

_MIXES_A_TURN = 256


@dataclass(frozen=True, slots=True)
class WhatView:
    """One step, as the view sees it."""

    ticks: Ticks
    cells: Cells
    past: RatesPast
    early: Mask
    """The streams that began in this view's warm-up, and so have no past to be held against."""
    early_share: Floats
    """Their share of each cell."""
    known_mixes: Basis
    history: UsualRates

    def remembered(self, targets: Keys) -> RememberedCells:
        return self.history.remembered(targets, self.ticks)


class What:
    NEW = StoredView(Ticks.start(), NO_RATES, None)

    def __init__(self, settings: DetectorSettings, stored: StoredView) -> None:
        self._settings, self.ticks = settings, stored.ticks
        self.usual = UsualRates(settings, stored.usual)
        self.model = open_model(stored.model, settings, settings.max_mixes)

    def observe(self, inflow: Inflow, targets: Targets, attacked: Mask) -> WhatView:
        """`attacked` streams go to a known victim, so they are not taken as usual for want of a past."""
        self.ticks = self.ticks.advanced(inflow, self._settings)
        cells = measure_cells(inflow, targets)
        past = self.usual.recall(cells, self.ticks)
        early = self.ticks.began_in_warmup(inflow, self._settings) & ~attacked
        return WhatView(
            self.ticks, cells, past, early, cells.share(inflow, early), self.model.basis, self.usual
        )

    def learn(self, inflow: Inflow, view: WhatView, lesson: Lesson, calm_hosts: Mask) -> None:
        turn = self._settings.steps_in(MIX_TURN_SECONDS * (1 if inflow.steps == 1 else CALM_TURNS))
        if self.ticks.count // turn > self.ticks.before // turn and self._settings.max_mixes:
            self._learn_mixes(inflow, view, calm_hosts)
        self.usual.learn(
            view.cells,
            view.past,
            self.ticks,
            attacked=view.cells.share(inflow, lesson.alarmed | lesson.held) > 0,
            accepted=view.cells.share(inflow, lesson.usual_at_once(view.early, self.ticks)),
            unlearned=view.cells.share(inflow, lesson.from_the_start) > 0,
        )

    def expected_packets(self, cells: Keys, policy: Policy) -> Floats:
        """For a step that is yet to be observed, the highest rate in each cell that would be no change."""
        return self.usual.expected_packets(cells, self.ticks, policy.usual_margin)

    def to_state(self) -> StoredView:
        return StoredView(self.ticks, self.usual.table.to_state(), self.model.to_state())

    def _learn_mixes(self, inflow: Inflow, view: WhatView, calm_hosts: Mask) -> None:
        """From some of the busy hosts, which change from turn to turn."""
        busy = inflow.by_host(inflow.amounts.packets) >= BUSY_PPS * inflow.seconds
        hosts = inflow.host_keys[busy & calm_hosts]
        lots = combine(hosts, np.full(1, self.ticks.count, np.uint64))
        hosts = hosts[largest(lots, _MIXES_A_TURN)]
        if len(hosts):
            seconds = min(self.ticks.count * inflow.seconds, MEAN_SECONDS)
            learn_mixes(self.model, inflow.step, hosts, view.remembered(hosts), seconds, inflow.seconds)
