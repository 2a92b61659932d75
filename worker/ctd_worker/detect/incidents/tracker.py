"""The open incidents: when each is announced, updated and ended."""

from collections.abc import Sequence

from msgspec.structs import replace

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.events import EndReason, Event, Filter
from ctd_worker.detect.incidents.carpets import OpenPrefixes
from ctd_worker.detect.incidents.doubt import Case
from ctd_worker.detect.incidents.history import History, Series
from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.incidents.liveness import has_stopped, status_of
from ctd_worker.detect.incidents.profile import Profile
from ctd_worker.detect.incidents.recurrence import Recurrence, StoredRecurrence
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.networks import Network
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import OpenIncident
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

MAX_INCIDENTS = 200

QUIET_SECONDS = 300.0
"""An incident ends after so long without attack, so that pulses make one incident."""
PAUSE_SECONDS = 150.0
"""After so long without alarm, the next carpet is located anew."""
LAPSE_SECONDS = 5.0
"""One that has not been announced yet is dropped after so long without alarm."""
LONGEST_PATIENT_STEP_SECONDS = 20.0
"""An attack that fills a longer step has lasted long enough, and is announced at once."""
UPDATE_SECONDS = 60.0
SETTLED_SECONDS = 120.0
"""While an incident is younger, every step is judged at once. By then its size and its senders are known."""
DISPLACING_SIZE = 2.0
"""When there is no room, a new incident ends the smallest one if it is over this many times its size."""

_LATE_EXPORT_STEPS = 2
_UPDATES_THAT_NOTE_ATTACKERS = (0, 2)
"""The attackers are noted for `resembles` at the start, and again once more of them have been seen."""


class StoredIncidents(Part, frozen=True, tag=3):
    last_step: int | None
    open: list[Incident]
    recurrence: StoredRecurrence
    history: list[Series]


class Tracker:
    """Incidents by victim, oldest first."""

    def __init__(self, settings: DetectorSettings, stored: StoredIncidents | None) -> None:
        self._settings = settings
        self._recurrence = Recurrence(stored.recurrence if stored else None)
        self.shortfall = Shortfall()
        self.history = History(settings, stored.history if stored else [], self.shortfall)
        self._last_step = stored.last_step if stored else None
        self.open = {
            Network.parse(incident.onset.victim): incident for incident in (stored.open if stored else ())
        }

    def begin_step(self, step: int) -> list[Event]:
        """End what ran out before `step`, or everything if the clock went back."""
        last = self._last_step
        if last is not None and step <= last:
            return [event for victim in list(self.open) for event in self.end(victim, last, "clock_reset")]
        return self.expire(step - 1)

    def end_step(self, step: int) -> list[Event]:
        self._last_step = step
        return self.expire(step)

    def can_wait(self, step: int) -> bool:
        """Whether this step may be put off: every incident has settled, and none is about to run out."""
        settled = step - self._settings.steps_in(SETTLED_SECONDS)
        return all(
            incident.announced and incident.onset.step <= settled and step < self._last_chance(incident)
            for incident in self.open.values()
        )

    def expire(self, step: int | None) -> list[Event]:
        """End the incidents that have run out by the end of `step`; with None, all, as a long gap would."""
        due = {victim: self._last_chance(incident) for victim, incident in self.open.items()}
        over = [victim for victim in sorted(due, key=due.__getitem__) if step is None or due[victim] <= step]
        return [event for victim in over for event in self.end(victim, due[victim], "quiet")]

    def admit(self, victim: Network, incident: Incident, sighting: Sighting) -> list[Event]:
        """Open an incident if it fits, if need be by ending a much smaller one."""
        events = []
        if len(self.open) >= MAX_INCIDENTS:
            smallest = min(self.open, key=lambda each: self.open[each].peak.packets_per_second)
            self.shortfall[Bound.INCIDENTS] += 1
            if (
                sighting.traffic.packets_per_second
                <= DISPLACING_SIZE * self.open[smallest].peak.packets_per_second
            ):
                return []
            events = self.end(smallest, sighting.step, "displaced")
        self.open[victim] = incident
        return events

    def observe(
        self, victim: Network, sighting: Sighting, patience: float, *, beyond_limits: bool
    ) -> list[Event]:
        """Count a step under attack. The incident is announced once it has lasted `patience` seconds.

        An attack that is `beyond_limits` is not doubtful.
        """
        before = self.open[victim]
        incident = self._settled(before.having_seen(sighting, self._settings), sighting.step)
        case = incident.case(sighting, beyond_limits=beyond_limits)
        incident = self.open[victim] = incident.judged(case, sighting.step)
        if incident.announced:
            at_once = bool(before.doubt) != bool(incident.doubt) or incident.paths.has_news
            told = self._update(incident, sighting, case, at_once=at_once)
        else:
            told = self._start(incident, sighting, case, patience)
        if told is None:
            return []
        self.open[victim] = told = replace(told, told_step=sighting.step, paths=told.paths.as_told())
        if told.updates in _UPDATES_THAT_NOTE_ATTACKERS:
            self._recurrence.remember(told.onset.id, told.onset.victim, told.roster.sample)
        return [told.event("update" if incident.announced else "start", sighting.step, self._settings)]

    def add_needs(self, victim: Network, needs: Peaks) -> None:
        self.open[victim] = replace(self.open[victim], needs=self.open[victim].needs.joined_by(needs))

    def end(self, victim: Network, step: int, reason: EndReason) -> list[Event]:
        incident = self.open.pop(victim)
        if not incident.announced:
            return []
        attackers = incident.roster.sample[: 0 if reason == "growth" else None]
        self._recurrence.remember(incident.onset.id, incident.onset.victim, attackers)
        if reason != "growth":
            self.history.add(
                incident.onset.victim, bool(incident.doubt), incident.profile, incident.onset.step
            )
        return [incident.event("end", step, self._settings, reason)]

    def announced(self, waiting: Sequence[Slab] = ()) -> list[OpenIncident]:
        """`waiting` holds the steps since the last that was judged."""
        step = waiting[-1].step if waiting else self._last_step or 0
        return [
            status_of(incident, stopped=has_stopped(victim, incident, step, waiting, self._settings))
            for victim, incident in self.open.items()
            if incident.announced
        ]

    def open_attacks(self) -> dict[Network, Peaks]:
        return {victim: each.profile.peaks for victim, each in self.open.items() if each.announced}

    def doubts_within(self, prefix: Network, step: int) -> list[Profile]:
        """The doubtful traffic of the hosts in a prefix, now and in the last week."""
        if prefix.is_host:
            return []
        within = (each for victim, each in self.open.items() if prefix.is_wider_than(victim))
        return [
            each.profile for each in within if each.doubt and each.early_packets
        ] + self.history.doubts_within(prefix, step)

    def open_prefixes(self, step: int) -> OpenPrefixes:
        under_attack, paused, lately = [], [], step - self._settings.steps_in(PAUSE_SECONDS)
        for victim, incident in self.open.items():
            if incident.announced and not victim.is_host:
                if incident.alarmed_step >= lately:
                    under_attack.append(victim)
                else:
                    paused.append(victim)
        return OpenPrefixes(under_attack, paused)

    def inherited_victims(self) -> list[Network]:
        """Those from a snapshot of format 1, which have no excess until a rule has seen them."""
        return [
            victim for victim, incident in self.open.items() if incident.announced and not incident.excess
        ]

    def to_state(self) -> StoredIncidents:
        earlier = self._recurrence.to_state(), list(self.history.series)
        return StoredIncidents(self._last_step, list(self.open.values()), *earlier)

    def _like(self, incident: Incident, step: int) -> list[Series]:
        return self.history.like(incident.onset.victim, incident.profile, incident.roster.count, step)

    def _settled(self, incident: Incident, step: int) -> Incident:
        """Once its first minutes are over, with its size then and the habit that it may be."""
        if incident.early_packets or step - incident.onset.step < self._settings.steps_in(SETTLED_SECONDS):
            return incident
        habit, own = None, incident.profile
        for series in self._like(incident, step):
            if series.doubtful:
                habit = (habit or own).joined_by(series.profile.peaks, own.peers)
        return replace(incident, early_packets=own.packets, habit=habit)

    def _start(self, incident: Incident, sighting: Sighting, case: Case, patience: float) -> Incident | None:
        """The incident as it is announced, or None if it must wait."""
        settings = self._settings
        # A stretch of calm steps that is above the limit on average has lasted already.
        lasted = sighting.step - incident.onset.step + sighting.received.inflow.steps - 1
        too_young = lasted < settings.steps_in(patience)
        if too_young and settings.step <= LONGEST_PATIENT_STEP_SECONDS:
            return None
        resembles = self._recurrence.resemblance(incident.roster.sample)
        like = self._like(incident, sighting.step)
        recurs = self.history.count(like, sighting.step)
        for series in like:
            if series.doubtful and series.profile.of_its_peers(sighting.attackers).all():
                incident = replace(incident, habit=series.profile)
        return replace(incident.characterised(sighting, case, settings), resembles=resembles, recurs=recurs)

    def _update(
        self, incident: Incident, sighting: Sighting, case: Case, *, at_once: bool
    ) -> Incident | None:
        """Updates come after 2, 4, 8... steps and then once a minute, and at once if the filters change."""
        settings = self._settings
        longest_pause = max(settings.steps_in(UPDATE_SECONDS), 2)
        pause = min(2 ** min(incident.updates + 1, longest_pause), longest_pause)
        due = sighting.step - (incident.told_step or 0) >= pause
        has_news = sighting.attackers.fresh.any() and (due or incident.escapes_filters(sighting))
        if not (has_news or at_once):
            return None
        told = replace(incident.characterised(sighting, case, settings), updates=incident.updates + due)
        return told if due or at_once or _advice(told) != _advice(incident) else None

    def _last_chance(self, incident: Incident) -> int:
        """The step at whose end the incident is over, unless it is attacked again by then."""
        steps_in = self._settings.steps_in
        if not incident.announced:
            return incident.alarmed_step + steps_in(LAPSE_SECONDS)
        between_records = min(incident.lasted, steps_in(LONGEST_TIMEOUT_SECONDS)) + _LATE_EXPORT_STEPS
        return incident.last_step + max(steps_in(QUIET_SECONDS), between_records)


def _advice(incident: Incident) -> list[Filter]:
    """What the filters match and whether they are safe, without their shares."""
    return [replace(rule, attack_share=0.0, usual_share=0.0) for rule in incident.standing_filters]
