"""All that the page shows."""

from dataclasses import dataclass, field

from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.report.incidents import ReportedIncident
from ctd_worker.report.recording import Recording
from ctd_worker.report.timeline import Timeline

ATTACKERS_SHOWN = 6


@dataclass(slots=True)
class Listing:
    """An incident that the page lists."""

    number: int
    incident: ReportedIncident
    position: int
    """Of the attack's first step, on the timeline."""
    recording: Recording | None = None
    list_was_cut: bool = False
    """Whether an event counted more attackers than it listed."""

    @property
    def has_card(self) -> bool:
        """An outgoing attack has one without a picture, as that would show only its one sender."""
        return self.recording is not None or self.incident.first.direction == "outgoing"


@dataclass(slots=True)
class Findings:
    title: str
    settings: DetectorSettings
    timeline: Timeline
    records: int = 0
    incidents: int = 0
    listings: dict[str, Listing] = field(default_factory=dict)
    """By the incident's id."""
