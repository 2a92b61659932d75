"""A pipeline whose settings a test changes between stretches of constructed traffic."""

from dataclasses import replace

import numpy as np

from ctd_worker.detect.expected import ExpectedTraffic
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.timing import Timing
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline, StoredPipeline
from ctd_worker.stored import read_part
from tests.support.traffic import EPOCH, restored


class Changing:
    def __init__(self, traffic, **options):
        self.settings = DetectorSettings(**options)
        self.pipeline = Pipeline(self.settings, Timing(), Metrics())
        self._flows, self._reached = traffic.flows(), 0

    def until(self, seconds):
        """The events of the steps from the last call up to this time."""
        flows, events = self._flows, []
        due = (flows.ts >= EPOCH + self._reached) & (flows.ts < EPOCH + seconds)
        for minute in np.unique(flows.ts[due] // 60):
            events += self.pipeline.accept(Parcel.of(0, flows.take(due & (flows.ts // 60 == minute)), 5))
            events += self.pipeline.finish(for_ever=False)
        self._reached = seconds
        return events

    def change(self, **options):
        """The events of the change. The work then goes on from a snapshot, as a successor's would."""
        self.settings = replace(self.settings, **options)
        events = self.pipeline.change_settings(self.settings)
        state = read_part(StoredPipeline, restored(self.pipeline.to_state()), "pipeline")
        self.pipeline = Pipeline(self.settings, Timing(), Metrics(), state)
        return events

    def call_false(self, events, victim=None):
        """As `release --false` does for the incident that these events tell of."""
        peak = max((event.traffic for event in events), key=lambda traffic: traffic.packets_per_second)
        taught = ExpectedTraffic.taught_by(events[-1], peak, victim or events[-1].victim)
        return self.change(expected=(*self.settings.expected, taught))
