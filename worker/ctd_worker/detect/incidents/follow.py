"""Turning a step's attacks into incidents: carrying on the open ones, and opening new ones."""

from collections.abc import Sequence

import numpy as np

from ctd_worker.detect.baselines.lesson import Lesson
from ctd_worker.detect.events import Event
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.attackers import choose_attackers
from ctd_worker.detect.incidents.growth import is_growth
from ctd_worker.detect.incidents.onset import note_onset
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.incidents.tracker import MAX_INCIDENTS, Tracker

_MOST_ATTACKS = 2 * MAX_INCIDENTS


def follow_attacks(
    evidence: Evidence, attacks: Sequence[Attack], tracker: Tracker
) -> tuple[list[Event], Lesson]:
    """The step's events, and what may be learned from it."""

    def precedence(attack: Attack) -> tuple[bool, bool, float]:
        return attack.victim not in tracker.open, attack.victim.is_host, -attack.streams.packets.sum()

    lesson, events = Lesson.of_a_calm_step(len(evidence.inflow)), []
    for attack in sorted(attacks, key=precedence)[:_MOST_ATTACKS]:
        events += _follow(evidence, attack, tracker, lesson)
    lesson.alarmed[lesson.accepted] = lesson.from_the_start[lesson.accepted] = False
    return events, lesson


def _follow(evidence: Evidence, attack: Attack, tracker: Tracker, lesson: Lesson) -> list[Event]:
    """Marks the attack's streams in the lesson."""
    victim, incident, events = attack.victim, tracker.open.get(attack.victim), []
    if attack.level < 1 and not (incident and incident.announced):
        return []
    lesson.alarmed[attack.streams.places] = True
    lesson.from_the_start[attack.streams.places] = attack.alarm.from_the_start
    sighting = _sight(
        evidence, attack, incident.onset.regular_before if incident else evidence.regular_before
    )
    if not incident and sighting.attackers.fresh.any():
        events += tracker.admit(victim, note_onset(evidence, attack, sighting), sighting)
    if victim not in tracker.open or not len(sighting.attackers):
        return events
    events += tracker.observe(victim, sighting, attack.alarm.patience)
    if is_growth(tracker.open[victim], attack):
        events += tracker.end(victim, sighting.step, "growth")
        lesson.accepted[sighting.received.places] = True
    elif tracker.open[victim].announced:
        lesson.announced[sighting.attackers.places] = ~sighting.known_peers
    return events


def _sight(evidence: Evidence, attack: Attack, regular_before: int) -> Sighting:
    hosts, streams = evidence.inflow.hosts_in(attack.victim), attack.streams
    regular = (
        np.zeros(len(streams), bool)
        if attack.alarm.from_the_start
        else streams.regular_before(regular_before)
    )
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
    )
