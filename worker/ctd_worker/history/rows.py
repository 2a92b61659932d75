"""Incidents for programs and spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable
from datetime import datetime, tzinfo
from typing import Any

import msgspec

from ctd_worker.detect.events import format_time
from ctd_worker.history.search import PastIncident
from ctd_worker.history.standing import Situation
from ctd_worker.logs import printable
from ctd_worker.report.parties import local_address

_CSV_COLUMNS = (
    *("id", "state", "began", "stopped", "duration_seconds", "direction", "victim", "attacker", "customers"),
    *(
        "vector",
        "doubtful",
        "peak_packets_per_second",
        "peak_bits_per_second",
        "total_packets",
        "total_bytes",
    ),
    *("attacker_count", "spoofed", "end_reason"),
)
# Where the separator of lists is the semicolon, a spreadsheet begins a new cell at each, whatever the quotes.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')


def incident_row(incident: PastIncident, now: float) -> dict[str, Any]:
    """Fields may be added, but none is ever renamed or removed."""
    event, summary = incident.latest, incident.latest.summary
    return {
        "id": event.id,
        "victim": event.victim,
        "customers": event.customers,
        "direction": event.direction,
        "attacker": local_address(event) if event.direction == "outgoing" else None,
        "state": incident.state(now),
        "began": format_time(incident.began),
        "stopped": format_time(incident.stopped) if incident.has_ended else None,
        "last_event": format_time(incident.heard),
        "duration_seconds": round(incident.stopped - incident.began, 3),
        "vector": event.vector.kind,
        "doubtful": event.doubtful,
        "peak_packets_per_second": incident.peak.packets_per_second,
        "peak_bits_per_second": incident.peak.bits_per_second,
        "total_packets": summary.total_packets if summary else None,
        "total_bytes": summary.total_bytes if summary else None,
        "attacker_count": event.attacker_count,
        "spoofed": event.spoofed,
        "end_reason": event.ended_by or (summary.reason if summary else None),
        "ingress": msgspec.to_builtins(event.ingress),
        "source_asns": msgspec.to_builtins(event.source_asns),
        "dropped_share": event.dropped_share,
    }


def situation_row(situation: Situation, now: float) -> dict[str, Any]:
    row: dict[str, Any] = {"id": None, "victim": situation.address}
    if incident := situation.incident:
        row = incident_row(incident, now) | {
            "packets_per_second": incident.latest.traffic.packets_per_second,
            "bits_per_second": incident.latest.traffic.bits_per_second,
        }
    row["rules"], row["overrides"] = msgspec.to_builtins([situation.rules, situation.overrides])
    row["refusals"] = msgspec.to_builtins(situation.refusals)
    for override in row["overrides"]:
        for bulky in ("event", "events"):
            override.pop(bulky, None)
    return row


def as_csv(incidents: Iterable[PastIncident], now: float, zone: tzinfo) -> bytes:
    """No cell can be taken for a formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_CSV_COLUMNS)
    for incident in incidents:
        row = incident_row(incident, now)
        row["customers"] = "; ".join(row["customers"])
        for column in ("began", "stopped"):
            if row[column]:
                row[column] = datetime.fromisoformat(row[column]).astimezone(zone).isoformat(" ", "seconds")
        writer.writerow(_cell(row[column]) for column in _CSV_COLUMNS)
    whole = text.getvalue()
    # Without a byte-order mark, Excel reads other letters than ASCII's in a local code page.
    return whole.encode("ascii" if whole.isascii() else "utf-8-sig")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return _FORMULA.sub(r"\1'", printable(value)) if isinstance(value, str) else value
