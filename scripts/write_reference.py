#!/usr/bin/env python3
"""Rewrite the tables of docs/configuration.md and docs/metrics.md from the code."""

from pathlib import Path

from prometheus_client.metrics import MetricWrapperBase

from ctd_worker.config.options import GROUPS, SWITCH
from ctd_worker.metrics import Metrics

DOCS = Path(__file__).resolve().parent.parent / "docs"
MARK = "<!-- Below here, scripts/write_reference.py writes the page. -->\n"


def settings_tables():
    lines = []
    for group in GROUPS:
        lines += ["", f"## {group.title}", "", "| Flag | Default | Meaning |", "|---|---|---|"]
        for option in group.options:
            value = "" if option.kind is SWITCH else " " + option.kind.metavar.replace("|", "\\|")
            meaning = option.help + " Repeatable." * option.kind.repeats
            lines.append(f"| `{option.flag}{value}` | {group.default(option)} | {meaning} |")
    return lines


def metrics_table():
    lines = ["", "| Metric | Type | Labels | Meaning |", "|---|---|---|---|"]
    for metric in Metrics().registry._collector_to_names:
        if isinstance(metric, MetricWrapperBase):
            (family,) = metric.collect()
            name = family.name + "_total" * (family.type == "counter")
            labels = []
            for label in metric._labelnames:
                values = dict.fromkeys(sample.labels[label] for sample in family.samples)
                labels.append(f"`{label}`" + (": " + ", ".join(values) if values else ""))
            lines.append(f"| `{name}` | {family.type} | {', '.join(labels)} | {family.documentation} |")
    return lines


def pages():
    """Each page's path and current text."""
    tables = {
        "configuration.md": settings_tables(),
        "metrics.md": metrics_table(),
    }
    for name, lines in tables.items():
        introduction = (DOCS / name).read_text().partition(MARK)[0]
        yield DOCS / name, introduction + MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    for path, text in pages():
        path.write_text(text)
