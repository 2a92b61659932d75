"""What a detector shows of itself between steps."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from ctd_worker.bounds import Shortfall
from ctd_worker.ctd import DynamicCTD
from ctd_worker.detect.baselines.exporters import Silence
from ctd_worker.detect.events import Direction

View = Literal["what", "who"]
VIEWS: tuple[View, ...] = ("what", "who")
Clock = Callable[[], float]
"""Seconds. It is handed in only to time the views: no verdict depends on it."""


@dataclass(frozen=True, slots=True)
class OpenIncident:
    """Rates are those of the latest step under attack, and 0 while the attack has stopped."""

    victim: str
    vector: str
    packets_per_second: float
    bits_per_second: float
    sources: float
    doubtful: bool = False
    direction: Direction = "incoming"
    attacker: str = ""
    """The local host of an outgoing attack. Each of several that flood one victim has an incident."""
    customers: tuple[str, ...] = ()
    peak_packets_per_second: float = 0.0
    peak_bits_per_second: float = 0.0
    dropped_share: float | None = None
    """None where no exporter says, and while the attack has stopped."""

    def as_stopped(self) -> Self:
        return replace(self, packets_per_second=0.0, bits_per_second=0.0, sources=0.0, dropped_share=None)


@dataclass(frozen=True, slots=True)
class FactorSizes:
    """The size of one view's decomposition."""

    fibers: int
    nonzeros: dict[str, int]
    """By factor: R, U and C; `bytes` likewise."""
    bytes: dict[str, int]
    evictions: int

    @classmethod
    def of(cls, model: DynamicCTD) -> Self:
        return cls(len(model.basis), model.nonzeros, model.nbytes, model.basis.evictions)


@dataclass(frozen=True, slots=True)
class Status:
    views: dict[View, FactorSizes]
    """The paper's rule has only the view `who`."""
    unexplained: float
    """The share of the last step's large fibers of sources that lies outside R's span, from 0 to 1."""
    warmup_remaining: float
    """Seconds of traffic."""
    incidents: list[OpenIncident]
    days_learned: float = 0.0
    """How much of the week's memory has been filled, up to 8."""
    shortfall: Shortfall = field(default_factory=Shortfall)
    """What its bounds have had no room for so far. Only the growth of a count has a meaning."""
    silences: Counter[Silence] = field(default_factory=Counter)
    """How often each exporter has fallen silent, which is likewise only counted up."""
    awaited: frozenset[str] = frozenset()
    """The exporters that show the open incidents."""

    @property
    def fibers(self) -> int:
        return self.views["who"].fibers

    @property
    def evictions(self) -> int:
        return self.views["who"].evictions
