"""Turning a step's attacks into incidents: carrying on the open ones, and opening new ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ctd_worker.detect.arrays import Mask, ratio
from ctd_worker.detect.events import Event
from ctd_worker.detect.incidents.attackers import choose_attackers
from ctd_worker.detect.incidents.incident import Onset, Sighting, as_traffic, incident_id
from ctd_worker.detect.incidents.tracker import MAX_INCIDENTS, Tracker
from ctd_worker.detect.incidents.victims import Attack, find_attacks
from ctd_worker.detect.measure.inflow import PACKETS
from ctd_worker.detect.measure.targets import CROWD_LEVELS, LENGTHS
from ctd_worker.detect.measure.traits import UNSOLICITED
from ctd_worker.detect.model import usual_sources
from ctd_worker.detect.model.usual_rates import UsualMix
from ctd_worker.detect.networks import Network
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.thresholds import GROWTH_SECONDS, SMALL
from ctd_worker.steps.keys import Indices, Keys


@dataclass(frozen=True, slots=True)
class Outcome:
    """A step's events, and for each row what may be learned from it."""

    events: list[Event]
    alarmed: Mask
    announced: Mask
    """Named in an attack that has been announced."""
    from_the_start: Mask
    """What has been learned of this traffic is the flood itself."""
    accepted: Mask
    """Growth, which is normal from now on."""


def respond(
    evidence: Evidence,
    alarms: Sequence[Alarm],
    tracker: Tracker,
    usual_mix: Callable[[Keys], UsualMix | None],
) -> Outcome:
    """`usual_mix` gives the past of the targets with these keys."""
    inflow, events = evidence.inflow, []
    alarmed, announced, from_the_start, accepted = np.zeros((4, len(inflow)), bool)
    prefixes = [
        victim for victim, incident in tracker.open.items() if incident.announced and not victim.is_host
    ]
    attacks = find_attacks(evidence, alarms, prefixes) if alarms else []
    attacks.sort(
        key=lambda each: (
            each.victim not in tracker.open,
            each.victim.is_host,
            -inflow.amounts[PACKETS, each.rows].sum(),
        )
    )
    for attack in attacks[: 2 * MAX_INCIDENTS]:
        victim, incident = attack.victim, tracker.open.get(attack.victim)
        if attack.level < 1 and not (incident and incident.announced):
            continue
        alarmed[attack.rows] = True
        from_the_start[attack.rows] = attack.alarm.from_the_start
        hosts = inflow.hosts_in(victim)
        sighting = _sight(
            evidence, attack, hosts, incident.onset.regular_before if incident else evidence.regular_before
        )
        if not incident and (inflow.held[sighting.attackers] == 0).any():
            events += tracker.admit(victim, _onset(evidence, attack, hosts, sighting, usual_mix), sighting)
        if victim not in tracker.open or not len(sighting.attackers):
            continue
        events += tracker.observe(victim, sighting, attack.alarm.patience)
        if _is_growth(evidence, attack, tracker):
            events += tracker.end(victim, inflow.step, "growth")
            accepted[sighting.rows] = True
        elif tracker.open[victim].announced:
            announced[sighting.attackers] = True
    return Outcome(events, alarmed & ~accepted, announced, from_the_start & ~accepted, accepted)


def _sight(evidence: Evidence, attack: Attack, hosts: Indices, regular_before: int) -> Sighting:
    inflow, regular = evidence.inflow, evidence.regulars(regular_before) & (not attack.alarm.from_the_start)
    attackers = choose_attackers(
        inflow, attack.rows, regular[attack.rows], by_rate=attack.alarm.rule != "sources"
    )
    sources = evidence.who.counts[usual_sources.SOURCES, hosts]
    unexplained = float(ratio(evidence.who.crowds.residual[hosts] @ sources, sources.sum()))
    rows, excess = inflow.rows_of(hosts), attack.alarm.excess
    return Sighting(inflow, rows, attackers, regular[attackers], min(unexplained, 1.0), excess)


def _onset(
    evidence: Evidence,
    attack: Attack,
    hosts: Indices,
    sighting: Sighting,
    usual_mix: Callable[[Keys], UsualMix | None],
) -> Onset:
    victim, inflow, targets, part = attack.victim, evidence.inflow, evidence.targets, ""
    lengths = LENGTHS[int(victim.is_ipv4)]
    level = int(np.count_nonzero(lengths >= victim.length)) - 1
    parts = np.unique(targets.prefixes[level - 1, hosts]) if level else hosts
    has_past = not attack.alarm.from_the_start
    mix = usual_mix(targets.keys[parts]) if has_past else None
    sources, packets, size = evidence.who.past.mean[usual_sources.SOURCES :, hosts].sum(axis=1) * has_past
    usual = as_traffic(packets / inflow.seconds, 8 * size / inflow.seconds, sources)
    if mix is not None and level:
        # The hosts' means would count a source once for each host, and miss the hosts that are silent now.
        others = inflow.count_sources(np.setdiff1d(sighting.rows, attack.rows))
        usual = as_traffic(mix.rates[0].sum(), mix.rates[1].sum(), others)
    if victim.length < lengths[CROWD_LEVELS[int(victim.is_ipv4)]]:
        # Each shard reports its own /24s of a wide carpet, and no two of them may share an id.
        part = f" {Network.prefix(inflow.host_addresses[inflow.hosts[attack.rows[0]]])}"
    name, step, rule = str(victim), inflow.step, attack.alarm.rule
    return Onset(incident_id(name, step, part), name, rule, step, evidence.regular_before, usual, mix)


def _is_growth(evidence: Evidence, attack: Attack, tracker: Tracker) -> bool:
    """What may be clients is accepted after an hour, other traffic after a day, and a plain attack never."""
    inflow, incident = evidence.inflow, tracker.open[attack.victim]
    lasted = (inflow.step - incident.onset.step) * inflow.seconds
    if lasted < GROWTH_SECONDS * (1 if attack.alarm.may_be_clients else 24):
        return False
    packets = inflow.amounts[PACKETS, attack.rows]
    unsolicited = packets[inflow.has(UNSOLICITED)[attack.rows]].sum() > SMALL * packets.sum()
    plain = incident.spoofed or incident.vector.kind.endswith(("syn_flood", "_reflection"))
    return not (unsolicited or attack.alarm.rule == "ceiling" or (plain and not attack.alarm.may_be_clients))
