"""What is noted about a victim when its incident opens: above all, what it usually receives."""

from ctd_worker.detect.arrays import is_in, unique
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.baselines.week import CREEPING_HOURS
from ctd_worker.detect.events import Traffic
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.incident import Incident, Onset, incident_id
from ctd_worker.detect.incidents.needs import that_matter
from ctd_worker.detect.incidents.profile import Profile
from ctd_worker.detect.incidents.sighting import NO_TRAFFIC, Sighting, as_traffic
from ctd_worker.detect.measure.targets import family_of
from ctd_worker.detect.networks import Network
from ctd_worker.steps.keys import Indices, Keys


def begin_incident(
    evidence: Evidence, attack: Attack, sighting: Sighting, other_habits: list[Profile], within: list[Profile]
) -> Incident:
    """`other_habits` are the victim's earlier doubts that are no part of this attack.

    `within` are the doubts of a prefix's hosts.
    """
    onset = _note_onset(evidence, attack, sighting)
    targets = _targets_within(evidence, attack.victim)
    needs = that_matter(evidence.week.received_by(targets), onset.usual.packets_per_second)
    for habit in (*other_habits, *within):
        needs = needs.joined_by(habit.peaks)
    return Incident.begin(onset, needs, other_habits)


def regular_before(evidence: Evidence, attack: Attack) -> int:
    """The tick before which a source must have come, to be no part of this new attack."""
    creeping = round(CREEPING_HOURS * 3600 / evidence.inflow.seconds)
    return evidence.regular_before - creeping * attack.alarm.crept_in


def _note_onset(evidence: Evidence, attack: Attack, sighting: Sighting) -> Onset:
    victim, hosts, step = attack.victim, evidence.inflow.hosts_in(attack.victim), sighting.step
    has_past = not attack.alarm.from_the_start
    warming = evidence.what.ticks.warming or evidence.inflow.in_own_warmup[sighting.received.places].all()
    mix = _usual_mix(evidence, attack) if has_past and not warming else None
    return Onset(
        id=incident_id(str(victim), step, _own_part(attack)),
        victim=str(victim),
        rule=attack.alarm.rule,
        step=step,
        regular_before=regular_before(evidence, attack),
        usual=_usual_traffic(evidence, attack, sighting, hosts, mix) if has_past else NO_TRAFFIC,
        usual_mix=mix,
    )


def _targets_within(evidence: Evidence, victim: Network) -> Keys:
    """The widest targets that lie within the victim, such as the four /24s of a /22."""
    hosts = evidence.inflow.hosts_in(victim)
    widening = max(each for each, length in enumerate(family_of(victim).lengths) if length >= victim.length)
    return evidence.targets.keys[unique(evidence.targets.prefixes[widening][hosts]) if widening else hosts]


def _usual_mix(evidence: Evidence, attack: Attack) -> UsualMix:
    mix = evidence.what.remembered(_targets_within(evidence, attack.victim)).mix()
    if not attack.alarm.crept_in:
        return mix
    # Anything else that crept in may be a new service, and is left among what filters must spare.
    kind = attack.streams.kind
    kept = ~is_in(mix.kinds, kind.number[kind.unsolicited])
    return UsualMix(mix.kinds[kept], mix.by_kind[kept].lines)


def _usual_traffic(
    evidence: Evidence, attack: Attack, sighting: Sighting, hosts: Indices, mix: UsualMix | None
) -> Traffic:
    if mix is None or attack.victim.is_host:
        mean, seconds = evidence.who.past.mean[hosts], sighting.seconds
        return as_traffic(mean.packets.sum() / seconds, 8 * mean.bytes.sum() / seconds, mean.seen.sum())
    # The hosts' means would count a source once for each host, and miss the hosts that are silent now.
    others = sighting.received.where(~is_in(sighting.received.places, attack.streams.places))
    return as_traffic(mix.by_kind.packets.sum(), mix.by_kind.bits.sum(), others.count_sources())


def _own_part(attack: Attack) -> str:
    """Each shard reports its own /24s of a wide carpet, and no two of them may share an id."""
    first_prefix = Network.prefix(attack.streams.destinations[0])
    return f" {first_prefix}" if attack.victim.length < first_prefix.length else ""
