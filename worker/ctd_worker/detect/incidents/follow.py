"""Turning a step's attacks into incidents: carrying on the open ones, and opening new ones."""

from collections.abc import Sequence

import numpy as np

from ctd_worker.detect.baselines.lesson import Lesson
from ctd_worker.detect.events import Event
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.incidents import habits, needs
from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.attackers import choose_attackers
from ctd_worker.detect.incidents.growth import is_growth
from ctd_worker.detect.incidents.incident import DREGS, Incident
from ctd_worker.detect.incidents.onset import begin_incident, regular_before
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.incidents.tracker import Tracker
from ctd_worker.detect.incidents.turns import Turns
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import Policy


def follow_attacks(
    evidence: Evidence, attacks: Sequence[Attack], turns: Turns, tracker: Tracker, policy: Policy
) -> tuple[list[Event], Lesson]:
    """The step's events, and what may be learned from it."""

    def precedence(attack: Attack) -> tuple[bool, bool, float]:
        return (
            attack.victim not in evidence.open_attacks,
            attack.victim.is_host,
            -attack.streams.packets.sum(),
        )

    lesson, events = Lesson.of_a_calm_step(len(evidence.inflow)), []
    attacked = {each.victim for each in attacks}
    for victim, (received, goes_on, _) in turns.waiting.items():
        lesson.leave_unjudged(received.places[~received.rate_has_no_past])
        if goes_on and victim not in attacked:
            tracker.carry_on(victim, received)
    for attack in sorted(attacks, key=precedence):
        events += _follow(evidence, attack, tracker, lesson, policy)
    for victim, peaks in tracker.open_attacks().items():
        streams = evidence.streams_to(evidence.inflow.hosts_in(victim))
        lesson.held[streams.places] |= peaks.holds(streams.kind.number) | lesson.alarmed[streams.places]
    lesson.alarmed[lesson.accepted] = lesson.from_the_start[lesson.accepted] = False
    return events, lesson


def _follow(
    evidence: Evidence, whole: Attack, tracker: Tracker, lesson: Lesson, policy: Policy
) -> list[Event]:
    """Marks the attack's streams in the lesson."""
    victim, incident, step, events = whole.victim, tracker.open.get(whole.victim), evidence.inflow.step, []
    if whole.level < 1 and not (incident and _is_the_tail_of(whole, incident)):
        return []
    lesson.alarmed[whole.streams.places] = True
    lesson.from_the_start[whole.streams.places] = whole.alarm.from_the_start
    if incident and incident.habit and habits.intrudes(whole, incident, policy.of_target(victim, 0).floor):
        events += tracker.end(victim, step, "displaced")
        incident, other_habits = None, tracker.history.doubts(str(victim), step)
    elif incident:
        other_habits = incident.other_habits
    else:
        other_habits = habits.apart_from(whole, tracker.history.doubts(str(victim), step))
    attack = habits.without(whole, other_habits, incident.early_packets if incident else 0.0)
    if attack is None:
        return events

    tick = incident.onset.regular_before if incident else regular_before(evidence, attack)
    sighting = _sight(evidence, attack, tick)
    if not incident and sighting.attackers.fresh.any():
        new = begin_incident(evidence, attack, sighting, other_habits, tracker.doubts_within(victim, step))
        tracker.admit(victim, new, sighting)
    if victim not in tracker.open or not len(sighting.attackers):
        return events
    for expectation in policy.expected.within(victim):
        tracker.add_needs(victim, needs.of_expected(expectation))
    if tracker.open[victim].announced:
        _note_clients(evidence, victim, sighting, tracker)
    beyond_limits = sighting.over_ceiling or any(
        each.sure_bits > policy.certain_bits for each in attack.alarms
    )
    events += tracker.observe(victim, sighting, attack.alarm.patience, beyond_limits=beyond_limits)
    if is_growth(tracker.open[victim], evidence.inflow.seconds):
        events += tracker.end(victim, step, "growth")
        lesson.accepted[sighting.received.places] = True
    elif tracker.open[victim].announced:
        lesson.announced[sighting.attackers.places] = ~sighting.known_peers
    elif tracker.is_full:
        lesson.leave_unjudged(attack.streams.places)
    return events


def _is_the_tail_of(attack: Attack, incident: Incident) -> bool:
    """Whether an attack below its limit keeps the incident open. Far less than before may be clients."""
    return incident.announced and attack.streams.rates.packets.sum() >= DREGS * incident.early_packets


def _note_clients(evidence: Evidence, victim: Network, sighting: Sighting, tracker: Tracker) -> None:
    """So that filters spare the traffic that has come since the incident began."""
    incident = tracker.open[victim]
    # The first records of an attack may come as long before its alarm as a flow cache holds the others.
    long_before = incident.onset.regular_before - round(LONGEST_TIMEOUT_SECONDS / sighting.seconds)
    attackers = evidence.streams(sighting.attackers.places)
    others = evidence.streams(np.setdiff1d(sighting.received.places, attackers.places, assume_unique=True))
    clients = needs.of_clients(others, attackers, long_before, incident.population)
    tracker.add_needs(victim, needs.that_matter(clients, incident.onset.usual.packets_per_second))


def _sight(evidence: Evidence, attack: Attack, tick: int) -> Sighting:
    """Sources that came before `tick` are regular clients."""
    hosts, streams = evidence.inflow.hosts_in(attack.victim), attack.streams
    regular = np.zeros(len(streams), bool) if attack.alarm.from_the_start else streams.regular_before(tick)
    named = choose_attackers(streams, regular, by_rate=attack.alarm.rule != "sources")
    return Sighting(
        received=evidence.streams_to(hosts),
        attackers=streams.where(named),
        regular=regular[named],
        unwatched=evidence.streams(evidence.inflow.unwatched_places_of(hosts)),
        victim=attack.victim,
        known_mix=attack.alarm.may_be_clients,
        unexplained=evidence.who.unexplained_share(hosts),
        excess=attack.alarm.excess,
        over_ceiling=any(each.rule == "ceiling" for each in attack.alarms),
    )
