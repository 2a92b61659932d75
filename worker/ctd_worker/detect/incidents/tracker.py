"""The open incidents: when each is announced, updated and ended."""

from msgspec.structs import astuple, replace

from ctd_worker.detect.events import EndReason, Event
from ctd_worker.detect.incidents.incident import Incident, Onset, Sighting
from ctd_worker.detect.incidents.recurrence import Recurrence, StoredRecurrence
from ctd_worker.detect.networks import Network
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import OpenIncident
from ctd_worker.detect.thresholds import (
    LONGEST_TIMEOUT_SECONDS,
    MOMENT_SECONDS,
    PATIENCE_SECONDS,
    QUIET_SECONDS,
)
from ctd_worker.stored import Part

MAX_INCIDENTS = 200

_UPDATE_SECONDS = 60.0


class StoredIncidents(Part, frozen=True, tag=2):
    last_step: int | None
    open: list[Incident]
    recurrence: StoredRecurrence


class Tracker:
    """Incidents by victim, oldest first. One not yet announced lapses after a moment without alarm."""

    def __init__(self, settings: DetectorSettings, stored: StoredIncidents | None) -> None:
        self._settings = settings
        self._recurrence = Recurrence(stored.recurrence if stored else None)
        self._last_step = stored.last_step if stored else None
        self.open = {
            Network.parse(incident.onset.victim): incident for incident in (stored.open if stored else ())
        }

    def begin_step(self, step: int) -> list[Event]:
        """End what ran out before `step`, or everything if the clock went back."""
        last, self._last_step = self._last_step, step
        if last is not None and step <= last:
            return [event for victim in list(self.open) for event in self.end(victim, last, "clock_reset")]
        return self.expire(step - 1)

    def expire(self, step: int | None) -> list[Event]:
        """End the incidents that have run out by the end of `step`; with None, all, as a long gap would."""
        due = {victim: self._last_chance(incident) for victim, incident in self.open.items()}
        over = [victim for victim in sorted(due, key=due.__getitem__) if step is None or due[victim] <= step]
        return [event for victim in over for event in self.end(victim, due[victim], "quiet")]

    def admit(self, victim: Network, onset: Onset, sighting: Sighting) -> list[Event]:
        """Open an incident if it fits, if need be by ending one of less than half its size."""
        events = []
        if len(self.open) >= MAX_INCIDENTS:
            smallest = min(self.open, key=lambda each: self.open[each].peak.packets_per_second)
            if sighting.traffic.packets_per_second <= 2 * self.open[smallest].peak.packets_per_second:
                return []
            events = self.end(smallest, onset.step, "displaced")
        self.open[victim] = Incident.begin(onset)
        return events

    def observe(self, victim: Network, sighting: Sighting, patience: float) -> list[Event]:
        """Count a step under attack. It is announced after `patience` seconds, or one long step.

        Updates come after 2, 4, 8... steps and then once a minute, and at once if the filters fall short.
        """
        settings, step = self._settings, sighting.inflow.step
        incident = self.open[victim] = self.open[victim].having_seen(sighting, settings)
        if incident.told_step is None:
            if step - incident.onset.step < settings.steps_in(patience) and settings.step <= PATIENCE_SECONDS:
                return []
            resembles = self._recurrence.resemblance(incident.roster.sample)
            told = replace(incident.characterised(sighting, settings), resembles=resembles, told_step=step)
        else:
            due = step - incident.told_step >= min(
                2 << min(incident.updates, 16), max(settings.steps_in(_UPDATE_SECONDS), 2)
            )
            if incident.last_step < step or not (due or incident.escapes_filters(sighting)):
                return []
            told = replace(
                incident.characterised(sighting, settings), updates=incident.updates + due, told_step=step
            )
            if not due and _matching(told) == _matching(incident):
                return []
        self.open[victim] = told
        if told.updates in (0, 2):
            self._recurrence.remember(told.onset.id, told.onset.victim, told.roster.sample)
        return [told.event("update" if incident.announced else "start", step, settings)]

    def end(self, victim: Network, step: int, reason: EndReason) -> list[Event]:
        incident = self.open.pop(victim)
        if not incident.announced:
            return []
        attackers = incident.roster.sample[: 0 if reason == "growth" else None]
        self._recurrence.remember(incident.onset.id, incident.onset.victim, attackers)
        return [incident.event("end", step, self._settings, reason)]

    def announced(self) -> list[OpenIncident]:
        return [
            OpenIncident(incident.onset.victim, incident.vector.kind, *astuple(incident.traffic))
            for incident in self.open.values()
            if incident.announced
        ]

    def to_state(self) -> StoredIncidents:
        return StoredIncidents(self._last_step, list(self.open.values()), self._recurrence.to_state())

    def _last_chance(self, incident: Incident) -> int:
        """The step at whose end the incident is over, unless it is attacked again by then."""
        steps_in = self._settings.steps_in
        if not incident.announced:
            return incident.alarmed_step + steps_in(MOMENT_SECONDS)
        between_records = min(incident.lasted, steps_in(LONGEST_TIMEOUT_SECONDS)) + 2
        return incident.last_step + max(steps_in(QUIET_SECONDS), between_records)


def _matching(incident: Incident) -> list[object]:
    return [replace(rule, attack_share=0.0, usual_share=0.0) for rule, _ in incident.filters]
