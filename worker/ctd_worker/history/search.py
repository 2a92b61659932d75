"""The three questions that are put to the archive. Each reads back only as far as its answer lies.

Times are epoch seconds.
"""

import math
from dataclasses import dataclass
from typing import Literal

from ctd_worker.detect.events import Event, Traffic
from ctd_worker.history.archive import Archive, Filed
from ctd_worker.report.peaks import highest

OPEN_WINDOW_SECONDS = 86_400.0
STALE_SECONDS = 600.0
"""An open incident has an update every minute, and its end comes five minutes after its attack."""

State = Literal["open", "stale", "ended"]


@dataclass(slots=True)
class PastIncident:
    latest: Event
    """Its `end`, if it has one."""
    began: float
    heard: float
    """The time of its latest event."""
    dated: float
    """The same, but no later than that event was written."""
    peak: Traffic

    @property
    def has_ended(self) -> bool:
        return self.latest.event == "end"

    @property
    def stopped(self) -> float:
        """The last moment at which it is known to have been under attack."""
        return self.began + self.latest.summary.duration_seconds if self.latest.summary else self.heard

    def state(self, now: float) -> State:
        """`stale` if its events have stopped without an end, as when no worker runs."""
        return "ended" if self.has_ended else "stale" if now - self.dated > STALE_SECONDS else "open"


def open_incidents(archive: Archive) -> list[PastIncident]:
    """Those with no end among the topic's last day of events. Their peaks are those of that day."""
    found: dict[str, PastIncident] = {}
    newest: Filed | None = None
    written_after_newest: set[str] = set()

    def horizon() -> float:
        return newest.dated - OPEN_WINDOW_SECONDS if newest else -math.inf

    seen: dict[int, set[str]] = {}
    for filed in archive.back_to(horizon):
        if _note(found, filed, archive):
            in_partition = seen.setdefault(filed.message.partition, set())
            if newest is None or filed.dated > newest.dated:
                newest, written_after_newest = filed, set(in_partition)
            in_partition.add(filed.id)
    # After a clock has gone back, the attacks of this moment have old dates.
    recent = (each for key, each in found.items() if each.heard >= horizon() or key in written_after_newest)
    return [incident for incident in recent if not incident.has_ended]


def incidents_between(archive: Archive, since: float, until: float, now: float) -> list[PastIncident]:
    """Those that were under way at any moment of that time, in the order in which they began."""
    found: dict[str, PastIncident] = {}
    horizon = min(since, now) - STALE_SECONDS

    def is_wanted(incident: PastIncident) -> bool:
        return incident.began < until and (incident.stopped >= since or incident.state(now) == "open")

    newest_first = archive.back_to(lambda: horizon)
    for filed in newest_first:
        incident = _note(found, filed, archive) if filed.began < until else None
        # Only an end gives a peak, so without one all the events must be read.
        if incident and not incident.has_ended and is_wanted(incident):
            horizon = min(horizon, incident.began)
    return sorted(filter(is_wanted, found.values()), key=lambda each: (each.began, each.latest.id))


def events_of(archive: Archive, incident_id: str) -> list[tuple[Event, float]]:
    """One incident's events in order, each with the time at which it was written."""
    found: dict[tuple[bool, float, bool], tuple[Event, float]] = {}
    horizon = -math.inf
    newest_first = archive.back_to(lambda: horizon)
    for filed in newest_first:
        if filed.id == incident_id and (event := archive.open(filed)):
            # A rerun of the same records writes the same events again.
            found[filed.kind == "end", filed.time, filed.kind != "start"] = event, filed.message.time
            horizon = filed.began
    return [found[place] for place in sorted(found)]


def _note(found: dict[str, PastIncident], filed: Filed, archive: Archive) -> PastIncident | None:
    """Events may come in any order. Returns the event's incident, or None if the event is damaged."""
    known = found.get(filed.id)
    if known and known.has_ended:
        return known
    if (event := archive.open(filed)) is None:
        return None
    peak = event.summary.peak if event.summary else event.traffic
    if known:
        peak = known.peak = highest(known.peak, peak)
    if not known or filed.kind == "end" or filed.time > known.heard:
        found[filed.id] = PastIncident(event, filed.began, filed.time, filed.dated, peak)
    return found[filed.id]
