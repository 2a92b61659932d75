"""The page's two kinds of figure: all traffic, and one victim's."""

import numpy as np

from ctd_worker.report import wording
from ctd_worker.report.charts import RIGHT, Figure, Shape, pack_lanes
from ctd_worker.report.findings import Findings, Listing
from ctd_worker.report.incidents import epoch_seconds
from ctd_worker.report.picture import add_picture
from ctd_worker.report.recording import Recording

MOST_CUTS_MARKED = 60
_LANES = 6
_LANE_HEIGHT = 20


def overview_figure(findings: Findings) -> Figure:
    timeline, step = findings.timeline, findings.settings.step
    packets, bits, pairs = timeline.totals
    figure = Figure(len(packets), "All traffic over time, with incidents marked")
    figure.strip("Packets/s", packets / step, 64)
    figure.strip("Bits/s", bits / step, 64)
    figure.strip("Pairs a step", pairs, 64)
    entries = sorted(findings.entries.values(), key=lambda entry: entry.position)
    spans = []
    for entry in entries:
        seconds = entry.incident.seconds
        last = timeline.position + 1 if seconds is None else entry.position + seconds / step
        span = entry.position / timeline.steps_each, last / timeline.steps_each
        figure.shade(*span)
        if entry.recording:
            spans.append(span)
    if len(timeline.cut_columns) <= MOST_CUTS_MARKED:
        for column in timeline.cut_columns:
            figure.mark(column, "cut", "Time jumps here")
    figure.time_axis(timeline.column_steps * step, timeline.steps_each * step)
    if spans:
        _add_badges(figure, [entry for entry in entries if entry.recording], spans)
    return figure


def _add_badges(figure: Figure, entries: list[Listing], spans: list[tuple[float, float]]) -> None:
    boxes = []
    for entry, (first, last) in zip(entries, spans, strict=True):
        width = max(figure.x(last) - figure.x(first), 9 + 7 * len(str(entry.number)))
        left = min(figure.x(first), RIGHT - width)
        boxes.append((left, left + width))
    lanes = pack_lanes([(left, right + 2) for left, right in boxes], _LANES)
    figure.label("Incidents", style="attacker")
    for entry, (left, right), lane in zip(entries, boxes, lanes, strict=True):
        if lane is not None:
            top, event = figure.bottom + lane * _LANE_HEIGHT, entry.incident.latest
            parts = (
                Shape("title", text=f"{event.victim}: {wording.vector_name(event.vector)}"),
                Shape("rect", {"x": left, "y": top, "width": right - left, "height": 16, "rx": 3}),
                Shape("text", {"x": left + 4.5, "y": top + 12}, str(entry.number)),
            )
            figure.add(Shape("a", {"class": "badge", "href": f"#incident-{entry.number}"}, children=parts))
    figure.bottom += _LANE_HEIGHT * (1 + max(lane or 0 for lane in lanes))


def incident_figure(entry: Listing, recording: Recording, step: float) -> Figure:
    incident = entry.incident
    usual, totals = incident.first.usual, recording.totals
    packets, bits, sources = totals.used
    figure = Figure(len(packets), f"Traffic to {incident.latest.victim}, in all and by source")
    figure.strip("Packets/s", packets / step, 54, usual.packets_per_second)
    figure.strip("Bits/s", bits / step, 54, usual.bits_per_second)
    figure.strip("Sources a step", sources, 54, usual.sources)
    start, seconds_each = recording.first_step * step, totals.steps_each * step
    began = (incident.began - start) / seconds_each
    figure.shade(began, len(packets) if incident.seconds is None else began + incident.seconds / seconds_each)
    add_picture(figure, recording, entry.list_was_cut)
    figure.mark((epoch_seconds(incident.first.time) - start) / seconds_each, "alarm", "The start event")
    for event in incident.revisions[1:]:
        figure.mark(
            (epoch_seconds(event.time) - start) / seconds_each, "cut", "The vector or filters changed"
        )
    figure.bottom += 4
    figure.time_axis(start + np.arange(len(packets)) * seconds_each, seconds_each)
    return figure
