"""Every Prometheus metric, declared once with its meaning."""

from collections.abc import Iterable, Sequence
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from ctd_worker.bound_watch import BoundWatch
from ctd_worker.detect.status import VIEWS, Status
from ctd_worker.exporter_metrics import ExporterMetrics
from ctd_worker.flows.rejects import REASONS
from ctd_worker.incident_metrics import IncidentMetrics

OUTCOMES = ("accepted", "late", "future", "rejected", "non_flow", "excluded")
Impairment = Literal[
    "starting",
    "no_broker",
    "partition_offline",
    "topic_missing",
    "group_shared",
    "commits_failing",
    "input_refused",
    "stalled",
]
IMPAIRMENTS: tuple[Impairment, ...] = get_args(Impairment)
FACTORS = ("R", "U", "C")

_LATENCY_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_DELAY_BUCKETS = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 7.5, 10, 15, 20, 30, 60, 120, 300)


class Metrics:
    """The metrics of one process, in a registry of their own."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        counter, gauge = self._counter, self._gauge

        self.events = counter("ctd_events", "Events published.", event=("start", "update", "end"))
        self.event_delay = Histogram(
            "ctd_event_delay_seconds",
            "Wall-clock time from the end of an event's step to the event's commit.",
            buckets=_DELAY_BUCKETS,
            registry=self.registry,
        )
        self.bounds = BoundWatch(self.registry)
        self.incidents = IncidentMetrics(self.registry, self.bounds)
        self.traffic_packets = counter("ctd_traffic_packets", "Packets in closed steps, scaled for sampling.")
        self.traffic_bytes = counter("ctd_traffic_bytes", "Bytes in closed steps, scaled for sampling.")

        self.update_duration = Histogram(
            "ctd_update_duration_seconds",
            "Time to update the model with one step and detect.",
            buckets=_LATENCY_BUCKETS,
            registry=self.registry,
        )
        self.fibers = gauge("ctd_factor_fibers", "Fibers (columns) in R of the view `who`.")
        self.nonzeros = gauge("ctd_factor_nonzeros", "Non-zero entries of each factor of `who`.", ("factor",))
        self.factor_bytes = gauge("ctd_factor_bytes", "Memory held by each factor of `who`.", ("factor",))
        self.evictions = counter("ctd_factor_evictions", "Fibers evicted from R of `who`.")
        self.unexplained = gauge("ctd_unexplained_ratio", "Share of the last step that R left unexplained.")
        self.warmup = gauge("ctd_warmup_remaining_seconds", "Event time until the learned rules may fire.")
        self.days_learned = gauge("ctd_learned_days", "Days of traffic in the week's memory, up to 8.")
        self.week_evictions = counter(
            "ctd_week_evictions", "Entries for which the week's memory had no room."
        )
        self.shed_pairs = counter("ctd_shed_pairs", "Source-destination pairs shed past --max-pairs.")
        self.view_duration = Histogram(
            "ctd_view_update_duration_seconds",
            "Time that one view spends on a step: measuring, explaining and learning.",
            ("view",),
            buckets=_LATENCY_BUCKETS,
            registry=self.registry,
        )
        for view in VIEWS:
            self.view_duration.labels(view)
        self.view_fibers = gauge("ctd_view_factor_fibers", "Fibers in each view's R.", ("view",))
        by_factor = ("view", "factor")
        self.view_nonzeros = gauge("ctd_view_factor_nonzeros", "Non-zeros of each view's factors.", by_factor)
        self.view_bytes = gauge("ctd_view_factor_bytes", "Memory held by each view's factors.", by_factor)

        self.records = counter("ctd_records", "Records by what became of them.", outcome=OUTCOMES)
        self.rejects = counter("ctd_rejected_records", "Unreadable records by cause.", reason=REASONS)
        self.refused = gauge("ctd_input_refused_ratio", "Share of recent records that were unreadable.")
        self.redated = counter(
            "ctd_redated_records", "Records from a fast or slow clock, dated by their arrival instead."
        )
        self.carried = counter(
            "ctd_carried_records", "Records counted in a later step, as they missed a learned lateness."
        )
        self.delayed = counter(
            "ctd_delayed_records",
            "Records of flow caches, counted later so that sFlow need not wait for them.",
        )
        self.exporters = ExporterMetrics(self.registry, self.bounds)
        self.lag = gauge("ctd_consumer_lag_records", "Offsets not yet read in this worker's partitions.")
        self.watermark_delay = gauge(
            "ctd_watermark_delay_seconds", "Wall-clock time since the end of the last closed step."
        )
        self.forced_steps = counter("ctd_forced_steps", "Steps closed early to keep memory bounded.")
        self.clock_resets = counter(
            "ctd_clock_resets", "Times that event time was set anew because most records disagreed with it."
        )

        self.active_shards = gauge("ctd_active_shards", "Models that this worker runs; 0 on a standby.")
        self.impaired = gauge(
            "ctd_impaired", "1 while this cause keeps the worker from being ready.", ("cause",)
        )
        for cause in IMPAIRMENTS:
            self.impaired.labels(cause)
        self.loop_age = gauge("ctd_loop_age_seconds", "Time since the worker's loop last turned.")
        self.broker_up = gauge("ctd_broker_up", "1 while the brokers answer.")
        self.commits = counter("ctd_commits", "Kafka transactions.", outcome=("committed", "failed"))
        self.snapshot_bytes = gauge("ctd_snapshot_bytes", "Stored size of the latest snapshot.")
        self.state_bytes = counter("ctd_state_bytes", "Bytes written to the state topic, before compression.")
        self.config_error = gauge(
            "ctd_config_error", "1 while the config or customers file has an error, and is not in force."
        )
        self.settings_changes = counter("ctd_settings_changes", "Times that a model took up new settings.")
        self.snapshot_fallbacks = counter("ctd_snapshot_fallbacks", "Restores that met a damaged snapshot.")
        self.lost_offsets = counter(
            "ctd_lost_offsets", "Offsets that retention removed before they were read."
        )
        self.topic_resets = counter(
            "ctd_topic_resets",
            "Topics that were deleted and made again, and partitions that lost their last records.",
            kind=("remade", "truncated"),
        )
        self.show_models([])

    def show_models(self, models: Sequence[Status]) -> None:
        """Set the model gauges from all the models that this process runs."""
        self.active_shards.set(len(models))
        self.fibers.set(sum(model.fibers for model in models))
        for factor in FACTORS:
            self.nonzeros.labels(factor).set(sum(model.views["who"].nonzeros[factor] for model in models))
            self.factor_bytes.labels(factor).set(sum(model.views["who"].bytes[factor] for model in models))
        for view in VIEWS:
            sizes = [model.views[view] for model in models if view in model.views]
            self.view_fibers.labels(view).set(sum(size.fibers for size in sizes))
            for factor in FACTORS:
                self.view_nonzeros.labels(view, factor).set(sum(size.nonzeros[factor] for size in sizes))
                self.view_bytes.labels(view, factor).set(sum(size.bytes[factor] for size in sizes))
        self.unexplained.set(max((model.unexplained for model in models), default=0))
        self.warmup.set(max((model.warmup_remaining for model in models), default=0))
        self.days_learned.set(min((model.days_learned for model in models), default=0))

    def record_counts(self) -> dict[str, int]:
        """Records so far, by outcome."""
        read = self.registry.get_sample_value
        return {outcome: int(read("ctd_records_total", {"outcome": outcome}) or 0) for outcome in OUTCOMES}

    def _gauge(self, name: str, meaning: str, labels: Sequence[str] = ()) -> Gauge:
        return Gauge(name, meaning, labels, registry=self.registry)

    def _counter(self, name: str, meaning: str, **label: Iterable[str]) -> Counter:
        """Every label value starts at 0, so that `increase()` sees the first count."""
        counter = Counter(name, meaning, list(label), registry=self.registry)
        for values in label.values():
            for value in values:
                counter.labels(value)
        return counter
