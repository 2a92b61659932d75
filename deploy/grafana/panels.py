"""The kinds of panel that the dashboards are made of."""

import re
from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models.common import BigValueColorMode, BigValueGraphMode, TooltipDisplayMode
from grafana_foundation_sdk.models.dashboard import (
    DataSourceRef,
    DataTransformerConfig,
    DynamicConfigValue,
    Threshold,
    ThresholdsMode,
)
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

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
        .height(4)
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


def listing(title, description, labels, columns):
    """A table, with a row for each value of the `labels`. `columns` maps headings to a metric and its unit.

    It is sorted by the first of those.
    """
    queries = [
        query(f"sum by ({', '.join(labels)}) ({metric})").instant().format(PromQueryFormat.TABLE)
        for metric, _ in columns.values()
    ]
    values = {f"Value #{letter}": name for letter, name in zip(ascii_uppercase, columns, strict=False)}
    layout = {
        "excludeByName": {"Time": True},
        "indexByName": {name: index for index, name in enumerate([*labels, *values])},
        "renameByName": {label: label.capitalize() for label in labels} | values,
    }
    panel = (
        describe(table.Panel(), title, description, queries)
        .with_transformation(DataTransformerConfig(id_val="merge", options={}))
        .with_transformation(DataTransformerConfig(id_val="organize", options=layout))
        .sort_by([common.TableSortByFieldState().display_name(next(iter(columns))).desc(True)])
        .span(24)
        .height(8)
    )
    for name, (_, unit) in columns.items():
        panel.override_by_name(name, [DynamicConfigValue(id_val="unit", value=unit)])
    return panel
