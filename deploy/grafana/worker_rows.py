"""The rows of the worker's dashboard, for whoever keeps it running."""

from exporter_row import exporter_panels
from panels import ACTIVE, graph, increase, rate


def worker_rows():
    return {
        "Is the worker keeping up?": pace_panels(),
        "Is the model healthy?": model_panels(),
        "Is the input healthy?": input_panels(),
        "Are the exporters healthy?": exporter_panels(),
    }


def pace_panels():
    yield graph(
        "Records",
        "Records read, by what became of them.",
        "cps",
        {"{{outcome}}": f"sum by (outcome) ({rate('ctd_records_total')})"},
    )
    yield graph(
        "Consumer lag",
        "Offsets not yet read. It should not keep growing.",
        "short",
        {"{{instance}}": "ctd_consumer_lag_records"},
    )
    yield graph(
        "Watermark delay",
        "How far detection is behind the clock. Normally a step or so, plus the lateness.",
        "s",
        {"delay": f"max(ctd_watermark_delay_seconds {ACTIVE})"},
    )
    yield graph(
        "Events",
        "Events published on the detections topic, per minute.",
        "short",
        {"{{event}}": "sum by (event) (increase(ctd_events_total[1m]))"},
    )
    delays = "ctd_event_delay_seconds_bucket"
    recent, ever = f"sum by (le) (increase({delays}[15m]))", f"sum by (le) ({delays})"
    yield graph(
        "Event delay",
        "From the end of a step to the commit of its events: over 15 minutes or, with none, since start.",
        "s",
        {
            name: f"histogram_quantile({share}, {recent}) >= 0 or histogram_quantile({share}, {ever})"
            for name, share in {"p50": 0.5, "p99": 0.99}.items()
        },
    ).no_value("No event")
    buckets = f"sum by (le) ({rate('ctd_update_duration_seconds_bucket')})"
    yield graph(
        "Update latency",
        "Time to update the model with one step and detect. It must stay far below the step.",
        "s",
        {f"p{percent}": f"histogram_quantile({percent / 100}, {buckets})" for percent in (50, 90, 99)},
    )
    yield graph(
        "Time by view",
        "The share of a core that each view of the detector takes.",
        "percentunit",
        {"{{view}}": f"sum by (view) ({rate('ctd_view_update_duration_seconds_sum')})"},
    )
    yield graph(
        "Processes",
        "Models that are running, and processes without one: standbys and bucket workers.",
        "none",
        {
            "models": "sum(ctd_active_shards)",
            "processes without a model": "sum(ctd_active_shards == bool 0)",
            "processes without a broker": "sum(ctd_broker_up == bool 0)",
        },
    )
    yield graph(
        "Transactions",
        "Events become visible when their transaction commits.",
        "ops",
        {"{{outcome}}": f"sum by (outcome) ({rate('ctd_commits_total')})"},
    )
    yield graph(
        "State written",
        "Snapshots and journal pages written to the state topic, before compression, over 15 minutes.",
        "Bps",
        {"written": "sum(rate(ctd_state_bytes_total[15m]))"},
    )
    yield graph(
        "Not ready",
        "Processes that cannot do all of their work, by cause. Their /readyz gives the remedy.",
        "none",
        {"{{cause}}": "sum by (cause) (ctd_impaired)"},
    )


def model_panels():
    yield graph(
        "Fibers in R",
        "What each view knows: mixes of traffic (what), and crowds of sources (who). Both are capped.",
        "none",
        {"{{view}}": "sum by (view) (ctd_view_factor_fibers)"},
    )
    yield graph(
        "Non-zeros by factor",
        "Sizes of each view's R, U and C. All are bounded.",
        "short",
        {"{{view}} {{factor}}": "sum by (view, factor) (ctd_view_factor_nonzeros)"},
    )
    yield graph(
        "Memory by factor",
        "The factors, and the stored snapshot of the whole state.",
        "bytes",
        {
            "{{view}} {{factor}}": "sum by (view, factor) (ctd_view_factor_bytes)",
            "snapshot": f"sum(ctd_snapshot_bytes {ACTIVE})",
        },
    )
    yield graph(
        "Unexplained share",
        "The share of the last step that no known pattern of sources explains.",
        "percentunit",
        {"unexplained": f"max(ctd_unexplained_ratio {ACTIVE})"},
    ).max(1)
    yield graph(
        "Evictions",
        "Fibers dropped from a full R to make room.",
        "cps",
        {"evictions": f"sum({rate('ctd_factor_evictions_total')})"},
    )
    yield graph(
        "Bounds reached",
        "Things for which a bound on memory or work had no room. The log says what was given up.",
        "short",
        {"{{bound}}": f"sum by (bound) ({increase('ctd_bound_reached_total')})"},
    )
    yield graph(
        "Shed pairs",
        "Source-destination pairs dropped past --max-pairs. Victims stay detectable.",
        "cps",
        {"shed": f"sum({rate('ctd_shed_pairs_total')})"},
    )


def input_panels():
    dropped = rate('ctd_records_total{outcome=~"late|future|rejected"}')
    yield graph(
        "Dropped share",
        "Records that came too late, were dated too far ahead, or were unreadable.",
        "percentunit",
        {"{{outcome}}": f"sum by (outcome) ({dropped}) / scalar(sum({rate('ctd_records_total')}))"},
    )
    yield graph(
        "Rejected by reason",
        "The records themselves are on the dead-letter topic.",
        "cps",
        {"{{reason}}": f"sum by (reason) ({rate('ctd_rejected_records_total')})"},
    )
    irregularities = {
        "re-dated records": "ctd_redated_records_total",
        "records carried to a later step": "ctd_carried_records_total",
        "clock resets": "ctd_clock_resets_total",
        "steps closed early": "ctd_forced_steps_total",
        "offsets lost to retention": "ctd_lost_offsets_total",
        "topics made again or truncated": "ctd_topic_resets_total",
    }
    yield graph(
        "Irregularities",
        "Signs of a wrong exporter clock, or of input that the worker could not wait for or get.",
        "short",
        {legend: f"sum({increase(counter)})" for legend, counter in irregularities.items()},
    )
