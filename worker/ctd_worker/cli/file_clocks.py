"""Mends wrong clocks in files, by the collector's times of receipt."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ctd_worker.bounds import Bound
from ctd_worker.event_time.feed_clocks import NO_FEED_CLOCKS, FeedClocks, Mending, mend_clocks
from ctd_worker.event_time.timing import Timing
from ctd_worker.flows.records import Flows
from ctd_worker.logs import Throttle, log
from ctd_worker.metrics import Metrics


class FileClocks:
    """Each file is followed in its own order, as a partition is. One that is on time speaks for all."""

    def __init__(self, timing: Timing, metrics: Metrics) -> None:
        self._timing = timing
        self._metrics = metrics
        self._present = 0.0
        self._throttle = Throttle(math.inf)

    def preview(self, flows: Flows) -> None:
        """Heed a file's first records, before any file is mended."""
        self._judge(flows, NO_FEED_CLOCKS)

    def mended(self, batches: Iterable[Flows]) -> Iterator[Flows]:
        """One file's batches, none of them empty."""
        known, elsewhere = NO_FEED_CLOCKS, self._present
        for flows in batches:
            ts, known, unfollowed = self._judge(flows, known, elsewhere)
            moved = np.isfinite(ts)
            self._metrics.bounds.reached(Bound.FEEDS, unfollowed)
            if moved.any() and self._throttle.allows("moved"):
                log.warning("some records came from a slow or fast clock, and were moved by its offset")
            yield replace(flows, ts=np.where(moved, ts, flows.ts))

    def _judge(self, flows: Flows, known: FeedClocks, elsewhere: float = 0.0) -> Mending:
        mending = mend_clocks(flows, math.nan, np.zeros(len(flows), bool), elsewhere, known, self._timing)
        self._present = max(self._present, mending.known.present)
        return mending
