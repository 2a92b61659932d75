"""Write the Grafana dashboards into the folder that is named, or else into dashboards/. After a change:

.venv/bin/python deploy/grafana/dashboard.py
"""

import sys
from itertools import count
from pathlib import Path

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import DashboardCursorSync, DashboardLinkType, VariableRefresh
from operator_rows import operator_rows
from panels import DATASOURCE
from worker_rows import worker_rows

TAG = "ctd-worker"


def build(name, title, rows):
    to_the_other = dashboard.DashboardLink("").type(DashboardLinkType.DASHBOARDS).tags([TAG])
    board = (
        dashboard.Dashboard(title)
        .uid(name)
        .tags(["ddos", TAG])
        .link(to_the_other.include_vars(True).keep_time(True))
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
    for question, panels in rows.items():
        board.with_row(dashboard.Row(question).id(next(ids)))
        for panel in panels:
            board.with_panel(panel.id(next(ids)))
    return board.build()


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "dashboards"
    for name, title, rows in (
        ("ctd-attacks", "ctd-worker: attacks", operator_rows()),
        ("ctd-worker", "ctd-worker: health", worker_rows()),
    ):
        text = JSONEncoder(indent=2, sort_keys=True).encode(build(name, title, rows))
        (folder / f"{name}.json").write_text(text + "\n")
