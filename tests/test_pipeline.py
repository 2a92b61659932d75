from dataclasses import replace

import pytest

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
            # The incidents of a named exporter would wait for it.
            unnamed = replace(flows, exporter=0 * flows.exporter)
            events += pipeline.accept(Parcel.of(0, unnamed, 5))
    events += pipeline.accept(Parcel(0, waited=60))
    assert [each.packets_per_second > 0 for each in pipeline.status().incidents] == [True]
    events += pipeline.accept(Parcel(0, waited=OUTAGE_SECONDS - 61))
    assert [each.packets_per_second for each in pipeline.status().incidents] == [0]
    started = [event.id for event in events if event.event == "start"]
    assert started
    assert "end" not in [event.event for event in events]
    ended = pipeline.accept(Parcel(0, waited=1))
    assert [(event.event, event.id) for event in ended] == [("end", id) for id in started]
    assert pipeline.accept(Parcel(0, waited=1)) == []


def test_the_traffic_counters_add_up_to_the_records_even_where_pairs_are_shed():
    flows = next(Scenario().blocks())
    for max_pairs, error in ((250_000, 1e-9), (200, 0.2)):
        metrics = Metrics()
        pipeline = Pipeline(DetectorSettings(max_pairs=max_pairs), Timing(), metrics)
        pipeline.accept(Parcel.of(0, flows, 5))
        pipeline.finish(for_ever=True)
        read = metrics.registry.get_sample_value
        assert bool(read("ctd_shed_pairs_total")) == (max_pairs == 200)
        assert read("ctd_traffic_packets_total") == pytest.approx(flows.packets.sum(), rel=error)
        assert read("ctd_traffic_bytes_total") == pytest.approx(flows.bytes.sum(), rel=error)
