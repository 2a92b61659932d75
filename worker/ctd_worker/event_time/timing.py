"""The settings of event time."""

import math
from dataclasses import dataclass

MAX_SKEW = 300.0
"""Seconds, beyond the lateness, by which a record may lead those that follow it."""
MAX_LEARNED_LATENESS = 10.0
STALE_SECONDS = 900.0
"""A record older than this on arrival is history, or has a slow clock. Flow timeouts are shorter."""


@dataclass(frozen=True, slots=True)
class Timing:
    """All in seconds."""

    step: float = 5.0
    lateness: float | None = None
    """None to learn it from each partition."""
    idle_timeout: float = 10.0

    @property
    def max_lateness(self) -> float:
        """How far a record may trail the others and still count."""
        return MAX_LEARNED_LATENESS if self.lateness is None else self.lateness

    @property
    def horizon(self) -> float:
        """Times further apart than this are on different clocks, or have a gap between them."""
        return MAX_SKEW + self.max_lateness + self.step

    def step_of(self, time: float) -> float:
        """The number of the step that holds `time`. Infinities pass through."""
        return math.floor(time / self.step) if math.isfinite(time) else time
