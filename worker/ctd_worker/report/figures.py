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
    listings = sorted(findings.listings.values(), key=lambda listing: listing.position)
    spans = []
    for listing in listings:
        seconds = listing.incident.seconds
        last = timeline.position + 1 if seconds is None else listing.position + seconds / step
        span = listing.position / timeline.steps_each, last / timeline.steps_each
        figure.shade(*span)
        if listing.recording:
            spans.append(span)
    if len(timeline.cut_columns) <= MOST_CUTS_MARKED:
        for column in timeline.cut_columns:
            figure.mark(column, "cut", "Time jumps here")
    figure.time_axis(timeline.column_steps * step, timeline.steps_each * step)
    if spans:
        _add_badges(figure, [listing for listing in listings if listing.recording], spans)
    return figure


def _add_badges(figure: Figure, listings: list[Listing], spans: list[tuple[float, float]]) -> None:
    boxes = []
    for listing, (first, last) in zip(listings, spans, strict=True):
        width = max(figure.x(last) - figure.x(first), 9 + 7 * len(str(listing.number)))
        left = min(figure.x(first), RIGHT - width)
        boxes.append((left, left + width))
    lanes = pack_lanes([(left, right + 2) for left, right in boxes], _LANES)
    figure.label("Incidents", style="attacker")
    for listing, (left, right), lane in zip(listings, boxes, lanes, strict=True):
        if lane is not None:
            top, event = figure.bottom + lane * _LANE_HEIGHT, listing.incident.latest
            parts = (
                Shape("title", text=f"{event.victim}: {wording.vector_name(event.vector)}"),
                Shape("rect", {"x": left, "y": top, "width": right - left, "height": 16, "rx": 3}),
                Shape("text", {"x": left + 4.5, "y": top + 12}, str(listing.number)),
            )
            figure.add(Shape("a", {"class": "badge", "href": f"#incident-{listing.number}"}, children=parts))
    figure.bottom += _LANE_HEIGHT * (1 + max(lane or 0 for lane in lanes))


def incident_figure(listing: Listing, recording: Recording, step: float) -> Figure:
    incident = listing.incident
    usual, totals = incident.first.usual, recording.totals
    packets, bits, sources = totals.used
    figure = Figure(len(packets), f"Traffic to {incident.latest.victim}, in all and by source")
    figure.strip("Packets/s", packets / step, 54, usual.packets_per_second)
    figure.strip("Bits/s", bits / step, 54, usual.bits_per_second)
    figure.strip("Sources a step", sources, 54, usual.sources)
    start, seconds_each = recording.first_step * step, totals.steps_each * step
    began = (incident.began - start) / seconds_each
    figure.shade(began, len(packets) if incident.seconds is None else began + incident.seconds / seconds_each)
    add_picture(figure, recording, listing.list_was_cut)
    figure.mark((epoch_seconds(incident.first.time) - start) / seconds_each, "alarm", "The start event")
    for event in incident.revisions[1:]:
        figure.mark(
            (epoch_seconds(event.time) - start) / seconds_each, "cut", "The vector or filters changed"
        )
    figure.bottom += 4
    figure.time_axis(start + np.arange(len(packets)) * seconds_each, seconds_each)
    return figure
