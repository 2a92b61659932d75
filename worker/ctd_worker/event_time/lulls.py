"""Tells how far time has moved on in a partition that gets a record only every few seconds."""

import math
from collections import deque

from ctd_worker.event_time.promptness import Promptness
from ctd_worker.event_time.timing import Timing

_MARGIN = 1.0
"""Seconds. Half of it is the age that word of a partition's end may have."""
_HEADROOM = 1.25
_REMEMBERED = 100
_FEWEST = 3


class Lulls:
    """Learns how long one partition's records take to reach the reader. Times are epoch seconds.

    A sparse partition's own records come too seldom to close steps. But if it has nothing to read, then no
    record older than that delay is on its way. Nothing here is stored: a restart learns it again.
    """

    def __init__(self, timing: Timing) -> None:
        self.delivery = 0.0
        """Seconds that the latest message took from its Kafka timestamp to the reader, who keeps this."""
        self._timing = timing
        self._delays: deque[float] = deque(maxlen=_REMEMBERED)
        self._in_lull = False

    def heard(self, oldest: float, written_at: float, fetched_at: float) -> None:
        """A block has come: its oldest record's time, and when its first message was written and fetched."""
        if written_at - oldest >= self._timing.max_lateness:
            self._delays.clear()
        elif self._in_lull:  # any other block may have waited for the reader
            self._delays.append(max(written_at, fetched_at) - oldest)
        self._in_lull = False

    def quiet_until(self, now: float, promptness: Promptness) -> float:
        """The partition is at its end: the time up to which it is complete, or -inf if that is not known."""
        self._in_lull = True
        # A busy partition that falls silent has a fault, and its records are still to come.
        if self._timing.lateness is not None or len(self._delays) < _FEWEST or not promptness.sparse:
            return -math.inf
        wait = _MARGIN + _HEADROOM * max(*self._delays, promptness.worst_disorder)
        return now - wait if wait < self._timing.max_lateness else -math.inf
