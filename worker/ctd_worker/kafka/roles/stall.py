"""Notices that steps have stopped closing though there is input, whatever the cause."""

import math
import time
from collections.abc import Callable

from ctd_worker.steps.timing import Timing

_MARGIN_SECONDS = 60.0
_LONGEST_GAP = 2.0
"""Most seconds that one look counts for: the brokers may have been away since the last."""


class StallWatch:
    """Only time with input counts, since a collector may rest for minutes between its bursts."""

    def __init__(self, timing: Timing, clock: Callable[[], float] = time.monotonic) -> None:
        self._limit = timing.step + timing.max_lateness + timing.idle_timeout + _MARGIN_SECONDS
        self._clock = clock
        self._looked_at = clock()
        self._first_open = -math.inf
        self._stood = 0.0

    def is_stalled(self, first_open: float, *, has_input: bool) -> bool:
        """`has_input`: since the last look, records have come, or have waited and not been fetched."""
        gap, self._looked_at = self._clock() - self._looked_at, self._clock()
        if first_open != self._first_open:
            self._first_open, self._stood = first_open, 0.0
        elif has_input:
            self._stood += min(gap, _LONGEST_GAP)
        return self._stood > self._limit
