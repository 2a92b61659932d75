from dataclasses import replace

import numpy as np
import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from ctd_worker import exporter_metrics
from ctd_worker.bound_watch import BoundWatch
from ctd_worker.exporter_metrics import RETIRED_SECONDS, ExporterMetrics
from tests.support.exporters import SAMPLING, Exporter, arriving


class Watch:
    def __init__(self):
        self.now, self.registry = 0.0, CollectorRegistry()
        self.metrics = ExporterMetrics(self.registry, BoundWatch(self.registry), lambda: self.now)

    def hear(self, *exporters, seconds=1, **columns):
        flows, _ = arriving(exporters, seconds)
        arrivals = flows.received
        columns = {name: np.full(len(flows), value) for name, value in columns.items()}
        self.metrics.count(replace(flows, origin=np.arange(len(flows)), **columns), arrivals)

    def read(self, name):
        """By exporter, as Prometheus would read it."""
        families = text_string_to_metric_families(generate_latest(self.registry).decode())
        samples = [sample for family in families for sample in family.samples]
        return {
            each.labels["exporter"]: each.value for each in samples if each.name == f"ctd_exporter_{name}"
        }


@pytest.mark.parametrize("columns", [{}, {"received": np.nan}], ids=["receipt", "Kafka's timestamp"])
def test_each_exporter_has_its_records_rate_clock_and_silence(columns):
    watch, odd = Watch(), 'edge"} 1\\'
    watch.hear(
        Exporter("192.0.2.1", slow_by=7200), Exporter(odd, "both timeouts", -90), seconds=30, **columns
    )
    watch.now = 40
    watch.hear(Exporter("192.0.2.1", slow_by=7200), has_rate=False, **columns)
    watch.now = 42
    assert watch.read("records_total")["192.0.2.1"] == 31 * 20
    assert watch.read("unrated_records_total") == {"192.0.2.1": 20, odd: 0}
    assert watch.read("sampling_rate") == {"192.0.2.1": 0, odd: SAMPLING}
    assert watch.read("clock_offset_seconds") == pytest.approx({"192.0.2.1": -7200, odd: 90})
    assert watch.read("silence_seconds") == {"192.0.2.1": 2, odd: 42}


def test_the_offset_follows_a_clock_that_is_put_right():
    watch = Watch()
    for watch.now, slow_by in ((0, -500), (60, 0), (120, 0)):
        watch.hear(Exporter("a", slow_by=slow_by))
    assert watch.read("clock_offset_seconds") == {"a": 0}


def test_the_usual_gap_tells_a_busy_exporter_from_a_sparse_one():
    watch = Watch()
    for watch.now in range(0, 1300, 5):
        watch.hear(Exporter("busy"), *[Exporter("sparse")] * (watch.now % 600 < 30))
    gaps = watch.read("usual_gap_seconds")
    assert gaps["busy"] < 10
    assert gaps["sparse"] > 450


def test_exporters_are_bounded_and_a_retired_one_makes_room(monkeypatch):
    monkeypatch.setattr(exporter_metrics, "EXPORTERS_SHOWN", 1)
    watch = Watch()
    for name in ("old", "new", ""):
        watch.hear(Exporter(name))
    assert watch.read("silence_seconds").keys() == {"old"}
    labels = {"bound": "exporter_series", "loss": "detail"}
    assert watch.registry.get_sample_value("ctd_bound_reached_total", labels) == 1
    watch.now = RETIRED_SECONDS + 1
    watch.hear(Exporter("new"))
    assert watch.read("silence_seconds").keys() == {"new"}
    watch.metrics.forget()
    assert b'exporter="' not in generate_latest(watch.registry)
