"""When a shard commits, and which of its commits carry a snapshot."""

import math
import time
from collections.abc import Callable

_OFFSETS_SECONDS = 10.0
_SNAPSHOT_SECONDS = 240.0
# A successor redoes all that followed the snapshot. Roughly, the seconds that each thing takes it:
_PER_RECORD, _PER_PARCEL, _PER_STEP = 8e-6, 8e-4, 0.01
_PER_PARTITION = 1.2e-6  # for every parcel, even an empty one
_MAX_REDO_SECONDS = 2.5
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
        self._redo_seconds = 0.0

    def worked(self, records: int, steps: int, partitions: int = 1) -> None:
        """A parcel of so many records has closed so many steps, in an input of so many partitions."""
        self._redo_seconds += records * _PER_RECORD + bool(records) * _PER_PARCEL + steps * _PER_STEP
        self._redo_seconds += partitions * _PER_PARTITION

    def passed_over(self, messages: int) -> None:
        """Messages that gave no record must be decoded again too."""
        self._redo_seconds += messages * _PER_RECORD

    def commit_is_due(self, *, events: bool, unsaved: bool, journalled: bool = False) -> bool:
        """`journalled`: some work is in no snapshot, and could not be redone once its input has expired."""
        rested = self._clock() - self._committed_at
        if events and rested >= self._rest:
            return True
        if self._interval is not None:
            return unsaved and rested >= self._interval
        return (unsaved and rested >= _OFFSETS_SECONDS) or (
            (unsaved or journalled) and self._snapshot_is_due()
        )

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
            self._snapshot_at, self._redo_seconds = self._committed_at, 0.0

    def _snapshot_is_due(self) -> bool:
        heavy = self._redo_seconds >= _MAX_REDO_SECONDS
        return self._clock() - self._snapshot_at >= (_OFFSETS_SECONDS if heavy else _SNAPSHOT_SECONDS)
