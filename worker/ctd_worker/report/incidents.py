"""An incident as its events tell it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from ctd_worker.detect.events import Event, MixEntry, Traffic
from ctd_worker.report import parties, wording
from ctd_worker.report.filters import same_advice
from ctd_worker.report.peaks import highest

_MOST_REVISIONS = 4
_MOST_KINDS = 10
_HEADINGS = ("Began (UTC)", "Victim", "Vector", "Lasted", "Peak pps", "Peak bps", "Attackers")


def epoch_seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def changes_advice(before: Event, event: Event) -> bool:
    """Whether an event gives another vector, other filters or another certainty than one before it."""
    renamed = wording.vector_name(before.vector) != wording.vector_name(event.vector)
    return renamed or before.doubtful != event.doubtful or not same_advice(before.filters, event.filters)


@dataclass(slots=True)
class ReportedIncident:
    first: Event
    latest: Event
    peak: Traffic
    revisions: list[Event]
    """The first event, and the last few that changed the vector, the filters or the doubt."""
    revisions_left_out: int = 0
    mix: list[MixEntry] = field(default_factory=list)
    """The victim's kinds of traffic, each from the event that gave it the most packets; heaviest first."""
    certain_since: str | None = None
    """The time of the last event that ended a doubt."""

    @classmethod
    def opened_by(cls, event: Event) -> Self:
        incident = cls(event, event, event.traffic, [event])
        incident.follow(event)
        return incident

    def follow(self, event: Event) -> None:
        if self.latest.doubtful and not event.doubtful:
            self.certain_since = event.time
        self.latest = event
        self.reach(event.summary.peak if event.summary else event.traffic)
        if event.event == "update" and changes_advice(self.revisions[-1], event):
            self.revisions.append(event)
            if len(self.revisions) > _MOST_REVISIONS:
                del self.revisions[1]
                self.revisions_left_out += 1
        heaviest: dict[str, MixEntry] = {}
        for kind in sorted([*self.mix, *event.mix], key=lambda kind: -kind.packets_per_second):
            heaviest.setdefault(kind.traffic, kind)
        self.mix = list(heaviest.values())[:_MOST_KINDS]

    def reach(self, traffic: Traffic) -> None:
        """Raise the peak to this, where it is higher."""
        self.peak = highest(self.peak, traffic)

    @property
    def vector_names(self) -> list[str]:
        return list(
            dict.fromkeys(wording.vector_name(each.vector) for each in [*self.revisions, self.latest])
        )

    @property
    def began(self) -> float:
        return epoch_seconds(self.first.began)

    @property
    def delay(self) -> float:
        """Seconds from the attack's first step to the first event."""
        return epoch_seconds(self.first.time) - self.began

    @property
    def seconds(self) -> float | None:
        """How long the attack lasted; None while the incident is open."""
        return self.latest.summary.duration_seconds if self.latest.summary else None

    @property
    def lasted(self) -> str:
        return "still open" if self.seconds is None else wording.duration(self.seconds)

    def cells(self) -> list[str]:
        """A row under `_HEADINGS`."""
        event, bits = self.latest, self.peak.bits_per_second
        return [
            wording.moment(event.began),
            parties.addresses(event),
            wording.vector_name(event.vector) + (" (doubtful)" if event.doubtful else ""),
            self.lasted,
            wording.quantity(self.peak.packets_per_second),
            wording.quantity(bits) if bits else "–",
            f"{event.attacker_count:,}",
        ]


def tabulate(incidents: Sequence[ReportedIncident]) -> tuple[Sequence[str], list[list[str]]]:
    """The headings and the rows. Customers have a column if any are named."""
    if not any(incident.latest.customers for incident in incidents):
        return _HEADINGS, [incident.cells() for incident in incidents]
    return [*_HEADINGS, "Customer"], [
        [*each.cells(), parties.some_customers(each.latest)] for each in incidents
    ]


def gather(events: Iterable[Event]) -> list[ReportedIncident]:
    """The incidents that these events belong to, in the order in which they first appear."""
    incidents: dict[str, ReportedIncident] = {}
    for event in events:
        if event.id in incidents:
            incidents[event.id].follow(event)
        else:
            incidents[event.id] = ReportedIncident.opened_by(event)
    return list(incidents.values())
