"""What each exporter sends, for /metrics. It is counted wherever flow records are decoded."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray
from prometheus_client import CollectorRegistry, Counter, Gauge

from ctd_worker.bound_watch import BoundWatch
from ctd_worker.bounds import Bound
from ctd_worker.flows.exporters import UNNAMED
from ctd_worker.flows.records import Flows
from ctd_worker.steps.census import ExporterCount, take_census

EXPORTERS_SHOWN = 500
RETIRED_SECONDS = 86_400.0
"""An exporter that has been silent for this long loses its series."""
_RECENT_SECONDS = 60.0
_FIRST_GAP = 900.0
"""A new exporter is taken to be sparse, until it shows otherwise."""
_GAP_KEPT = 0.98
"""The share of its longest gap that is left after each further time that it is heard."""


@dataclass(slots=True)
class _RecentPeak:
    """The greatest value of the last one or two minutes in which there were any."""

    since: float = -math.inf
    latest: float = -math.inf
    earlier: float = -math.inf

    def note(self, value: float, now: float) -> None:
        if now - self.since >= _RECENT_SECONDS:
            self.since, self.latest, self.earlier = now, -math.inf, self.latest
        self.latest = max(self.latest, value)

    @property
    def value(self) -> float:
        return max(self.latest, self.earlier)


@dataclass(slots=True)
class _Exporter:
    heard_at: float
    usual_gap: float = _FIRST_GAP
    lead: _RecentPeak = field(default_factory=_RecentPeak)
    """A flow cache holds records back, so the one that is least old tells most about the clock."""


class ExporterMetrics:
    def __init__(
        self, registry: CollectorRegistry, bounds: BoundWatch, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._bounds = bounds
        self._clock = clock
        self._exporters: dict[str, _Exporter] = {}
        counter = partial(Counter, labelnames=["exporter"], registry=registry)
        gauge = partial(Gauge, labelnames=["exporter"], registry=registry)
        self._records = counter("ctd_exporter_records", "Flow records read from an exporter.")
        self._unrated = counter(
            "ctd_exporter_unrated_records", "Its records that came without a sampling rate."
        )
        self._rate = gauge(
            "ctd_exporter_sampling_rate", "The greatest rate of its latest records; 0 if none had one."
        )
        self._offset = gauge(
            "ctd_exporter_clock_offset_seconds",
            "How far its clock is ahead of the collector's. A flow timeout reads as a few seconds slow.",
        )
        self._silence = gauge(
            "ctd_exporter_silence_seconds", "Time since this worker last read a record from it."
        )
        self._gap = gauge(
            "ctd_exporter_usual_gap_seconds",
            f"Its longest recent gap between records. It starts at {_FIRST_GAP:g}, and fades.",
        )

    def count(self, flows: Flows, arrivals: NDArray[np.float64]) -> None:
        """Records with their stated times. `arrivals` has the time at which each message was written."""
        now = self._clock()
        self._remove(
            [name for name, each in self._exporters.items() if now - each.heard_at > RETIRED_SECONDS]
        )
        if not flows.exporter.any():
            return
        census = take_census(flows, slice(None))
        came_at = np.where(np.isnan(flows.received), arrivals[flows.origin], flows.received)
        # A census that is full lacks the greatest keys, whose records then fall in the place after its last.
        leads = np.full(len(census) + 1, -np.inf)
        places = np.array(list(census), np.uint32).searchsorted(flows.exporter)
        np.maximum.at(leads, places, np.fmax(flows.ts + flows.lead - came_at, -np.inf))
        for (key, count), lead in zip(census.items(), leads.tolist(), strict=False):
            if key != UNNAMED:
                self._hear(count, lead, now)

    def forget(self) -> None:
        """Call it when this worker stops reading. The exporters are not silent then, but heard by another."""
        self._remove(list(self._exporters))

    def _hear(self, count: ExporterCount, lead: float, now: float) -> None:
        name = count.name
        if name not in self._exporters:
            if len(self._exporters) >= EXPORTERS_SHOWN:
                self._bounds.reached(Bound.EXPORTER_SERIES)
                return
            new = self._exporters[name] = _Exporter(now)
            self._silence.labels(name).set_function(lambda: self._clock() - new.heard_at)
        exporter = self._exporters[name]
        exporter.usual_gap = max(now - exporter.heard_at, _GAP_KEPT * exporter.usual_gap)
        exporter.heard_at = now
        self._gap.labels(name).set(exporter.usual_gap)
        self._records.labels(name).inc(count.records)
        self._unrated.labels(name).inc(count.unrated)
        self._rate.labels(name).set(count.sampling_rate if count.unrated < count.records else 0)
        if math.isfinite(lead):
            exporter.lead.note(lead, now)
            self._offset.labels(name).set(exporter.lead.value)

    def _remove(self, names: list[str]) -> None:
        for name in names:
            del self._exporters[name]
            for metric in (self._records, self._unrated, self._rate, self._offset, self._silence, self._gap):
                metric.remove(name)
