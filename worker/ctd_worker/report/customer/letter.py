"""The page itself: its figures, its chart and its HTML."""

from collections.abc import Sequence
from datetime import tzinfo
from itertools import pairwise

import numpy as np

from ctd_worker.detect.events import Event, Traffic
from ctd_worker.report import filters, parties
from ctd_worker.report.charts import Figure
from ctd_worker.report.customer.audience import Audience
from ctd_worker.report.customer.chronicle import Course, Happening, chronicle
from ctd_worker.report.incidents import ReportedIncident, epoch_seconds, gather
from ctd_worker.report.page import template

_COLUMNS = 428
_MARGIN = 0.08
"""Of the attack's length, before it and after it on the chart."""
_READING_SECONDS = 75.0
"""While an attack lasts it has an event every minute, so a reading stands for no longer than this."""
_MOST_HAPPENINGS = 300
_SOURCES_SHOWN = 5


def render_letter(course: Course, audience: Audience, zone: tzinfo, now: float) -> str:
    [incident] = gather(course.events)
    event, happenings = incident.latest, chronicle(course, audience)
    left_out = max(len(happenings) - _MOST_HAPPENINGS, 0)
    if left_out:
        happenings = happenings[: _MOST_HAPPENINGS // 2] + happenings[-_MOST_HAPPENINGS // 2 :]
    peak = _shown(incident.peak, incident, audience)
    return template("customer.html").render(
        course=course,
        incident=incident,
        event=event,
        audience=audience,
        outgoing=event.direction == "outgoing",
        address=parties.local_address(event),
        peak=peak,
        figure=_chart(course, incident, audience, peak, happenings, zone),
        packets=_kinds_of_packet(course.events),
        networks=[each for each in event.source_prefixes if audience.may_name_source(each.prefix)],
        senders=list(filter(audience.may_name_source, event.attackers))[:_SOURCES_SHOWN],
        happenings=happenings,
        left_out=left_out,
        zone=zone,
        now=now,
    )


def _shown(traffic: Traffic, incident: ReportedIncident, audience: Audience) -> Traffic:
    """Where others share the network, only the attack: the usual traffic is theirs too."""
    if not audience.is_shared:
        return traffic
    usual = incident.first.usual
    return Traffic(
        max(traffic.packets_per_second - usual.packets_per_second, 0),
        max(traffic.bits_per_second - usual.bits_per_second, 0),
        sources=0,
    )


def _kinds_of_packet(events: Sequence[Event]) -> list[str]:
    """What the filters matched, the greatest share first."""
    matches = (match for event in events for match in event.filters if match.attack_share)
    heaviest_first = sorted(matches, key=lambda match: -match.attack_share)
    return list(dict.fromkeys(map(filters.in_words, heaviest_first)))[:_SOURCES_SHOWN]


def _chart(
    course: Course,
    incident: ReportedIncident,
    audience: Audience,
    peak: Traffic,
    happenings: Sequence[Happening],
    zone: tzinfo,
) -> Figure:
    length = max(course.stopped - course.began, 1.0)
    start, seconds_each = course.began - _MARGIN * length, (1 + 2 * _MARGIN) * length / _COLUMNS

    def column(time: float) -> float:
        return (time - start) / seconds_each

    rates = np.zeros((2, _COLUMNS))
    for first, last, traffic in _readings(course):
        shown, left = _shown(traffic, incident, audience), max(int(column(first)), 0)
        columns = rates[:, left : max(int(column(last)), left + 1)]
        np.maximum(columns, [[shown.bits_per_second], [shown.packets_per_second]], out=columns)

    figure = Figure(_COLUMNS, "The traffic over time")
    usual = None if audience.is_shared else incident.first.usual
    figure.strip("Bits/s", rates[0], 110, usual.bits_per_second if usual else None, peak.bits_per_second)
    figure.strip(
        "Packets/s", rates[1], 110, usual.packets_per_second if usual else None, peak.packets_per_second
    )
    for happening in happenings:
        if happening.kind != "attack" and 0 <= column(happening.time) <= _COLUMNS:
            figure.mark(column(happening.time), happening.kind, happening.words)
    figure.bottom += 4
    figure.time_axis(start + np.arange(_COLUMNS) * seconds_each, seconds_each, zone)
    return figure


def _readings(course: Course) -> list[tuple[float, float, Traffic]]:
    """Each event's traffic, with the first and the last moment that it stands for."""
    times = [min(epoch_seconds(event.time), course.stopped) for event in course.events]
    gaps = [later - earlier for earlier, later in pairwise(times) if later > earlier]
    # With long steps or long flows, even the closest events are further apart.
    longest = max(_READING_SECONDS, min(gaps, default=0))
    spans = [
        (earlier, min(later, earlier + longest), event.traffic)
        for (earlier, later), event in zip(pairwise([*times, times[-1]]), course.events, strict=True)
    ]
    # The first event tells of the time before it, unless earlier ones have left the topic.
    told_from = course.began if course.events[0].event == "start" else max(course.began, times[0] - longest)
    return [(told_from, times[0], course.events[0].traffic), *spans]
