"""What a rule weighed, for `replay --explain`. No verdict depends on it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ctd_worker.detect.events import ExcessUnit
from ctd_worker.steps.keys import Indices


class Weighing(NamedTuple):
    """Some traffic against a limit, in one unit."""

    unit: ExcessUnit
    places: Indices
    """The streams that count."""
    counted: float
    gain: float
    """The part of `counted` that the past does not account for."""
    sure: float
    """The part of `gain` that is no luck in sampling."""
    limit: float
    """On `sure`."""


@dataclass
class Trace:
    """Of one rule and one target."""

    weighings: list[Weighing] = field(default_factory=list)
    """The last in each unit decided."""
    notes: list[str] = field(default_factory=list)
    """Whole sentences, on why the rule raised its limit or let the traffic pass."""
