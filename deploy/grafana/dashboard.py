"""Print the Grafana dashboard. After a change:

.venv/bin/python deploy/grafana/dashboard.py > deploy/grafana/dashboards/ctd-worker.json
"""

import re
from itertools import count
from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import BigValueColorMode, BigValueGraphMode, TooltipDisplayMode
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    DataSourceRef,
    DataTransformerConfig,
    DynamicConfigValue,
    Threshold,
    ThresholdsMode,
    VariableRefresh,
)
from grafana_foundation_sdk.models.prometheus import PromQueryFormat
from respond_row import respond_panels

DATASOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")

# Standbys and bucket workers export zeros for the model, which must not read as "all is well".
ACTIVE = "and ctd_active_shards > 0"


def query(expression):
    """A query in which every metric is narrowed to the chosen job."""

    def narrow(metric):
        matchers = ",".join(filter(None, ['job="$job"', metric["labels"]]))
        return f"{metric['name']}{{{matchers}}}"

    selector = r"(?P<name>\b(?:ctd|process)_\w+)(?:\{(?P<labels>[^}]*)\})?"
    return prometheus.Dataquery().expr(re.sub(selector, narrow, expression))


def rate(counter):
    return f"rate({counter}[$__rate_interval])"


def increase(counter):
    return f"increase({counter}[$__rate_interval])"


def describe(panel, title, description, queries):
    for letter, target in zip(ascii_uppercase, queries, strict=False):
        panel.with_target(target.ref_id(letter))
    return panel.title(title).description(description).datasource(DATASOURCE)


def number(title, description, unit, expression, colors):
    """One current value. `colors` maps lower bounds to colours; a missing value is red."""
    steps = [Threshold(color="red"), *(Threshold(value=low, color=color) for low, color in colors.items())]
    return (
        describe(stat.Panel(), title, description, [query(expression).instant()])
        .unit(unit)
        .thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(steps))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .color_mode(BigValueColorMode.BACKGROUND)
        .graph_mode(BigValueGraphMode.NONE)
        .no_value("No detector")
        .span(4)
        .height(7)
    )


def graph(title, description, unit, lines):
    """Values over time. `lines` maps legends to expressions."""
    queries = [query(expression).range().legend_format(legend) for legend, expression in lines.items()]
    return (
        describe(timeseries.Panel(), title, description, queries)
        .unit(unit)
        .min(0)
        .fill_opacity(10)
        .legend(common.VizLegendOptions().show_legend(True))
        .tooltip(common.VizTooltipOptions().mode(TooltipDisplayMode.MULTI))
        .span(8)
        .height(7)
    )


def victims():
    columns = {
        "Packets": ("ctd_incident_packets_per_second", "pps"),
        "Bits": ("ctd_incident_bits_per_second", "bps"),
        "Sources": ("ctd_incident_sources", "short"),
        "Doubtful": ("ctd_incident_doubtful", "bool_yes_no"),
    }
    queries = [
        query(f"max by (victim, vector) ({metric})").instant().format(PromQueryFormat.TABLE)
        for metric, _ in columns.values()
    ]
    values = {f"Value #{letter}": name for letter, name in zip(ascii_uppercase, columns, strict=False)}
    layout = {
        "excludeByName": {"Time": True},
        "renameByName": {"victim": "Victim", "vector": "Vector", **values},
    }
    panel = (
        describe(table.Panel(), "Victims", "Each worker's heaviest open incidents.", queries)
        .with_transformation(DataTransformerConfig(id_val="merge", options={}))
        .with_transformation(DataTransformerConfig(id_val="organize", options=layout))
        .sort_by([common.TableSortByFieldState().display_name("Packets").desc(True)])
        .no_value("No open incident")
        .span(16)
        .height(7)
    )
    for name, (_, unit) in columns.items():
        panel.override_by_name(name, [DynamicConfigValue(id_val="unit", value=unit)])
    return panel


def attack_panels():
    yield number(
        "Open incidents",
        "Incidents that have started and not ended, doubtful ones included.",
        "none",
        f"sum(ctd_active_incidents {ACTIVE})",
        {0: "green", 1: "red"},
    )
    yield number(
        "Warm-up left",
        "Until this is zero the model is learning, and only hard ceilings fire.",
        "s",
        f"max(ctd_warmup_remaining_seconds {ACTIVE})",
        {0: "green", 1: "orange"},
    )
    yield victims()
    for title, unit, metric in (
        ("Packets by victim", "pps", "ctd_incident_packets_per_second"),
        ("Bits by victim", "bps", "ctd_incident_bits_per_second"),
    ):
        lines = {"{{victim}}": f"max by (victim) ({metric})"}
        yield graph(title, "A line lasts as long as its incident.", unit, lines).no_value("No incident")
    yield graph(
        "Events",
        "Events published on the detections topic, per minute.",
        "short",
        {"{{event}}": "sum by (event) (increase(ctd_events_total[1m]))"},
    )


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


def build():
    board = (
        dashboard.Dashboard("ctd-worker")
        .uid("ctd-worker")
        .tags(["ddos"])
        .time("now-30m", "now")
        .refresh("5s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(
            dashboard.QueryVariable("job")
            .label("Job")
            .datasource(DATASOURCE)
            .query("label_values(ctd_active_shards, job)")
            .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        )
    )
    ids = count(1)
    for question, panels in {
        "Are we under attack?": attack_panels(),
        "Is the worker keeping up?": pace_panels(),
        "Is the model healthy?": model_panels(),
        "Is the input healthy?": input_panels(),
        "Are attacks being answered?": respond_panels(graph),
    }.items():
        board.with_row(dashboard.Row(question).id(next(ids)))
        for panel in panels:
            board.with_panel(panel.id(next(ids)))
    return board.build()


if __name__ == "__main__":
    print(JSONEncoder(indent=2, sort_keys=True).encode(build()))
