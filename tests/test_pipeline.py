from ctd_worker.demo.scenario import Scenario
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.timing import Timing
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import OUTAGE_SECONDS, Pipeline


def test_an_incident_ends_when_the_input_stays_silent():
    scenario, pipeline = Scenario(), Pipeline(DetectorSettings(), Timing(), Metrics())
    events = []
    for flows in scenario.blocks():
        if flows.ts[0] < scenario.attacks[0].start + 30:
            events += pipeline.accept(Parcel.of(0, flows, 5))
    events += pipeline.accept(Parcel(0, waited=OUTAGE_SECONDS - 1))
    started = [event.id for event in events if event.event == "start"]
    assert started
    assert "end" not in [event.event for event in events]
    ended = pipeline.accept(Parcel(0, waited=1))
    assert [(event.event, event.id) for event in ended] == [("end", id) for id in started]
    assert pipeline.accept(Parcel(0, waited=1)) == []
