"""What a rule is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from ctd_worker.detect.arrays import Floats, Mask
from ctd_worker.detect.events import Excess, Rule
from ctd_worker.detect.measure.answers import Answers
from ctd_worker.detect.measure.clock import Ticks
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.rates import Rates
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.detect.model.clients import Acquaintance
from ctd_worker.detect.model.crowds import KnownCrowds
from ctd_worker.detect.model.surges import Surges
from ctd_worker.detect.model.usual_rates import RatesPast
from ctd_worker.detect.model.usual_sources import SourcesPast
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import MOMENT_SECONDS
from ctd_worker.steps.keys import Indices


@dataclass(frozen=True, slots=True)
class WhatView:
    rates: Rates
    past: RatesPast
    surges: Surges
    early: Mask
    """The rows that began in this view's warm-up, and so have no past to be held against."""


@dataclass(frozen=True, slots=True)
class WhoView:
    presence: Floats
    """For each row, as are `suspicion` and `early`."""
    suspicion: Floats
    early: Mask
    crowds: KnownCrowds
    by_row: Floats
    """(6, n): see `usual_sources`. `counts` are their sums for each target, of all rows and of early ones."""
    counts: Floats
    early_counts: Floats
    past: SourcesPast


@dataclass(frozen=True)
class Evidence:
    """All that is known of one step."""

    settings: DetectorSettings
    ticks: Ticks
    inflow: Inflow
    answers: Answers
    targets: Targets
    what: WhatView
    who: WhoView
    recall_clients: Callable[[], Acquaintance]
    floors: Floats
    """(2, t): the operator's packets and bits a second, or NaN. `ceilings` are those of the hosts."""
    ceilings: Floats

    @cached_property
    def clients(self) -> Acquaintance:
        """Looked up only when a rule asks, which in most steps none does."""
        return self.recall_clients()

    @property
    def regular_before(self) -> int:
        """The tick before which a regular client came. Those who came just before an attack may be in it."""
        return self.ticks.count - self.settings.steps_in(2 * MOMENT_SECONDS)

    def regulars(self, before: int) -> Mask:
        """The rows whose pairs were seen before this tick, and before their own flows began."""
        return self.clients.since < before - self.inflow.lasted


@dataclass(frozen=True, slots=True)
class Alarm:
    """A target is at least `CONTINUES` of the way to a rule's limit."""

    target: int
    rule: Rule
    level: float
    """The excess as a multiple of the limit: 1 opens an incident."""
    rows: Indices
    """The traffic at fault, and how much of the level each row makes up."""
    parts: Floats
    excess: Excess
    patience: float = 0.0
    """Seconds for which it must last before it is announced."""
    may_be_clients: bool = False
    """If it lasts for `GROWTH_SECONDS`, it is growth."""
    from_the_start: bool = False
    """What has been learned of this traffic is the flood itself."""
