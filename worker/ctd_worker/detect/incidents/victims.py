"""From a step's alarms to its victims: hosts, or the prefixes that a carpet bombing covers."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ctd_worker.detect.arrays import Mask, unique
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.carpets import OpenPrefixes, find_carpets
from ctd_worker.detect.measure.targets import Target
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.rises.alarm import Alarm


def find_attacks(
    evidence: Evidence,
    alarms: Sequence[Alarm],
    open_prefixes: OpenPrefixes,
    waiting_hosts: Mask,
    policy: Policy,
) -> list[Attack]:
    """Prefixes first, then hosts."""
    if not alarms:
        return []
    by_host: defaultdict[Target, list[Alarm]] = defaultdict(list)
    for alarm in alarms:
        if alarm.target.is_host:
            by_host[alarm.target].append(alarm)
    on_prefixes = [alarm for alarm in alarms if not alarm.target.is_host]
    attacks = find_carpets(evidence, on_prefixes, by_host, open_prefixes, waiting_hosts, policy)

    in_carpet = np.zeros(len(evidence.inflow), bool)
    for carpet in attacks:
        in_carpet[carpet.streams.places] = True
    for host, all_alarms in by_host.items():
        if own := [alarm for alarm in all_alarms if _stands_by_itself(alarm, in_carpet)]:
            attacks.append(_attack_on_host(evidence, host, own))
    return attacks


def _stands_by_itself(alarm: Alarm, in_carpet: Mask) -> bool:
    """A host's alarm is dropped where most of it is a carpet's. A ceiling always reports its host."""
    return alarm.rule == "ceiling" or bool(
        alarm.parts[in_carpet[alarm.streams.places]].sum() < alarm.parts.sum() / 2
    )


def _attack_on_host(evidence: Evidence, host: Target, alarms: Sequence[Alarm]) -> Attack:
    """The traffic of all alarms that reach their limits, or else that of the one that comes nearest."""
    level = max(alarm.level for alarm in alarms)
    places = unique(
        np.concatenate([alarm.streams.places for alarm in alarms if alarm.level >= min(level, 1)])
    )
    return Attack(host.network, level, evidence.streams(places), alarms)
