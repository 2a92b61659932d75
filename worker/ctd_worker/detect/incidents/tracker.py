"""The open incidents: when each is announced, updated and ended."""

from collections.abc import Sequence

from msgspec.structs import replace

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.baselines.exporters import NO_EXPORTERS, ExporterMemory
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.events import EndReason, Event
from ctd_worker.detect.evidence import KnownVictims
from ctd_worker.detect.incidents import room
from ctd_worker.detect.incidents.carpets import OpenPrefixes
from ctd_worker.detect.incidents.doubt import Case
from ctd_worker.detect.incidents.history import History, Series
from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.incidents.liveness import has_stopped, status_of
from ctd_worker.detect.incidents.profile import Profile
from ctd_worker.detect.incidents.recurrence import Recurrence, StoredRecurrence
from ctd_worker.detect.incidents.roster import Roster
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.incidents.updates import updated
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import OpenIncident
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

QUIET_SECONDS = 300.0
"""An incident ends after so long without attack, so that pulses make one incident."""
PAUSE_SECONDS = 150.0
"""After so long without alarm, the next carpet is located anew."""
LAPSE_SECONDS = 5.0
"""One that has not been announced yet is dropped after so long without alarm."""
LONGEST_PATIENT_STEP_SECONDS = 20.0
"""An attack that fills a longer step has lasted long enough, and is announced at once."""
SETTLED_SECONDS = 120.0
"""While an incident is younger, every step is judged at once. By then its size and its senders are known."""
GIVES_WAY_SECONDS = 10.0
"""When there is no room, an incident that has had no alarm for longer gives way to any new one."""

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

    def __init__(
        self,
        settings: DetectorSettings,
        stored: StoredIncidents | None,
        exporters: ExporterMemory | None = None,
    ) -> None:
        """Without `exporters`, no incident waits for a silent one."""
        self._settings, self._exporters = settings, exporters or ExporterMemory(settings, NO_EXPORTERS)
        self._recurrence = Recurrence(stored.recurrence if stored else None)
        self.shortfall = Shortfall()
        self.history = History(settings, stored.history if stored else [], self.shortfall)
        self._last_step = stored.last_step if stored else None
        self.open = {
            Network.parse(incident.onset.victim): incident for incident in (stored.open if stored else ())
        }
        self._announced = {victim for victim, incident in self.open.items() if incident.announced}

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

    @property
    def is_full(self) -> bool:
        return len(self._announced) >= room.MAX_INCIDENTS

    def room_for_rises(self) -> int:
        """How many new rises are worth judging in the next step."""
        paused_before = self._paused_before(self._last_step or 0)
        going_on = sum(self.open[victim].alarmed_step >= paused_before for victim in self._announced)
        return max(room.MAX_INCIDENTS - going_on, 0) + room.CHALLENGERS

    def admit(self, victim: Network, incident: Incident, sighting: Sighting) -> None:
        """Open an incident. It takes none of the room until it is announced."""
        if room.gets_a_short_roster(sighting.traffic, self.open.values()):
            self.shortfall[Bound.ROSTERS] += 1
            incident = replace(incident, roster=Roster.empty(is_short=True))
        self.open[victim] = incident

    def carry_on(self, victim: Network, received: Streams) -> None:
        """Count a step under attack, in which the incident waits for its turn to be judged."""
        incident = self.open[victim]
        fresh = received.where(received.fresh & incident.profile.peaks.holds(received.kind.number))
        self.open[victim] = incident.having_received(received, fresh)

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
        displaced: list[Event] | None = []
        if incident.announced:
            told = updated(before, incident, sighting, case, self._settings)
        elif self._has_lasted(incident, sighting, patience):
            displaced = self._make_room(incident, sighting)
            told = None if displaced is None else self._start(incident, sighting, case)
        else:
            told = None
        if told is None or displaced is None:
            return []
        self._announced.add(victim)
        self.open[victim] = told = replace(
            told, told_step=sighting.step, told_traffic=told.traffic, paths=told.paths.as_told()
        )
        if told.updates in _UPDATES_THAT_NOTE_ATTACKERS:
            self._recurrence.remember(told.onset.id, told.onset.victim, told.roster.sample)
        return [
            *displaced,
            told.event("update" if incident.announced else "start", sighting.step, self._settings),
        ]

    def add_needs(self, victim: Network, needs: Peaks) -> None:
        self.open[victim] = replace(self.open[victim], needs=self.open[victim].needs.joined_by(needs))

    def end(self, victim: Network, step: int, reason: EndReason) -> list[Event]:
        incident = self.open.pop(victim)
        if not incident.announced:
            return []
        self._announced.remove(victim)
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

    def awaited_exporters(self) -> frozenset[str]:
        announced = (each for each in self.open.values() if each.announced)
        return self._exporters.names_of(key for each in announced for key in each.paths.main_exporters)

    def known_victims(self, step: int) -> KnownVictims:
        suspected = {
            victim: step - each.onset.step for victim, each in self.open.items() if not each.announced
        }
        # Those of format 1 have no excess until a rule has seen them.
        inherited = [victim for victim, each in self.open.items() if each.announced and not each.excess]
        return KnownVictims(self.open_attacks(), suspected, inherited)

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

    def _start(self, incident: Incident, sighting: Sighting, case: Case) -> Incident:
        """The incident as it is announced."""
        settings = self._settings
        resembles = self._recurrence.resemblance(incident.roster.sample)
        like = self._like(incident, sighting.step)
        recurs = self.history.count(like, sighting.step)
        for series in like:
            if series.doubtful and series.profile.of_its_peers(sighting.attackers).all():
                incident = replace(incident, habit=series.profile)
        return replace(incident.characterised(sighting, case, settings), resembles=resembles, recurs=recurs)

    def _make_room(self, incident: Incident, sighting: Sighting) -> list[Event] | None:
        """The end of the incident that gives way to this one, if any must. None if there is no room."""
        if not self.is_full or (sighting.over_ceiling and len(self._announced) < 2 * room.MAX_INCIDENTS):
            return []
        announced = {victim: each for victim, each in self.open.items() if each.announced}
        self.shortfall[Bound.INCIDENTS] += 1
        loser = room.gives_way(incident, announced, self._paused_before(sighting.step))
        return None if loser is None else self.end(loser, sighting.step, "displaced")

    def _paused_before(self, step: int) -> int:
        return step - self._settings.steps_in(GIVES_WAY_SECONDS)

    def _has_lasted(self, incident: Incident, sighting: Sighting, patience: float) -> bool:
        # A stretch of calm steps that is above the limit on average has lasted already.
        lasted = sighting.step - incident.onset.step + sighting.received.inflow.steps - 1
        return (
            lasted >= self._settings.steps_in(patience) or self._settings.step > LONGEST_PATIENT_STEP_SECONDS
        )

    def _last_chance(self, incident: Incident) -> int:
        """The step at whose end the incident is over, unless it is attacked again by then."""
        steps_in = self._settings.steps_in
        if not incident.announced:
            return incident.alarmed_step + steps_in(LAPSE_SECONDS)
        between_records = min(incident.lasted, steps_in(LONGEST_TIMEOUT_SECONDS)) + _LATE_EXPORT_STEPS
        quiet = max(steps_in(QUIET_SECONDS), between_records)
        return self._exporters.end_of_quiet(incident.paths.main_exporters, incident.last_step, quiet)
