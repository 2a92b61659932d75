"""When a shard commits, and which of its commits carry a snapshot."""

import math
import time
from collections.abc import Callable

_OFFSETS_SECONDS = 10.0
_SNAPSHOT_SECONDS = 180.0
# A successor redoes all that followed the snapshot. Either of these takes it about 2 s.
_REDO_RECORDS = 200_000
_REDO_STEPS = 200
# Events wait for this many times the last commit's duration, so that a backlog full of attacks does not
# spend its time on commits.
_REST_WITH_SNAPSHOTS = 10
_REST_WITHOUT = 2


class Cadence:
    """With an `interval`, every commit carries a snapshot. With None, only as many as takeover needs."""

    def __init__(self, interval: float | None, clock: Callable[[], float] = time.monotonic) -> None:
        self._interval = interval
        self._clock = clock
        self._committed_at = self._snapshot_at = -math.inf
        self._rest = 0.0
        self._records = self._steps = 0

    def worked(self, records: int, steps: int) -> None:
        self._records += records
        self._steps += steps

    def commit_is_due(self, *, events: bool, unsaved: bool) -> bool:
        rested = self._clock() - self._committed_at
        if events and rested >= self._rest:
            return True
        if self._interval is not None:
            return unsaved and rested >= self._interval
        return unsaved and (rested >= _OFFSETS_SECONDS or self._snapshot_is_due())

    def wants_snapshot(self) -> bool:
        return self._interval is not None or self._snapshot_is_due()

    def committed(self, began: float, *, snapshot: bool) -> None:
        """A commit that began at `began`, by the clock, is stored."""
        self._committed_at = self._clock()
        if self._interval is not None:
            self._rest = _REST_WITH_SNAPSHOTS * (self._committed_at - began)
        elif not snapshot:
            self._rest = _REST_WITHOUT * (self._committed_at - began)
        if snapshot:
            self._snapshot_at, self._records, self._steps = self._committed_at, 0, 0

    def _snapshot_is_due(self) -> bool:
        heavy = self._records >= _REDO_RECORDS or self._steps >= _REDO_STEPS
        return self._clock() - self._snapshot_at >= (_OFFSETS_SECONDS if heavy else _SNAPSHOT_SECONDS)
