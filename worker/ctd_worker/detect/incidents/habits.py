"""Keeping an attack apart from the doubtful traffic that its victim has had before, such as a nightly backup.

They may overlap. The attack must not hide in the backup's incident, nor the backup keep the attack's open.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.incidents.profile import NO_PEERS, Profile
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.quantities import STANDARD_ERRORS, Limit
from ctd_worker.detect.rises.alarm import KEEPS_OPEN
from ctd_worker.steps.keys import Keys

INTRUDING_SHARE = 0.25
"""Other traffic takes the place of a habitual crowd's incident at this share of its rate, and a floor."""
LEFT_OVER_SHARE = 0.5
"""A crowd is taken for a habit that outlasts an attack only below this share of the attack's first rate."""
HABITUAL_SHARE = 0.9
"""The habit must then account for this share of the crowd's packets."""


def intrudes(attack: Attack, incident: Incident, floor: Limit) -> bool:
    """Whether the incident is a habit, and other traffic has joined it that deserves its own."""
    if not (incident.habit and incident.doubt) or attack.level < 1:
        return False
    if len(incident.habit.peers):
        return _level_without(attack, incident.habit.peers) >= 1
    beyond = incident.habit.packets_beyond(attack.streams)
    luck = STANDARD_ERRORS * np.sqrt(beyond * _variance_of_a_packet(attack.streams))
    return bool(beyond - luck >= max(floor.packets, INTRUDING_SHARE * incident.early_packets))


def apart_from(attack: Attack, doubts: Sequence[Profile]) -> list[Profile]:
    """Those of a victim's earlier doubts that a new attack is not itself a repeat of."""
    total = attack.streams.rates.packets.sum()
    return [each for each in doubts if not len(each.peers) or each.packets_beyond(attack.streams) > total / 2]


def without(attack: Attack, habits: Sequence[Profile], early_packets: float) -> Attack | None:
    """The attack on a host less the `habits`, or None if too little is left to keep its incident open."""
    if not habits or not attack.victim.is_host or attack.alarm.rule == "ceiling":
        return attack
    peers = np.concatenate([NO_PEERS, *(each.peers for each in habits)])
    level = _level_without(attack, peers)
    streams = attack.streams.where(~np.isin(attack.streams.source_keys, peers))
    packets = streams.rates.packets.sum()
    is_left_over = packets <= LEFT_OVER_SHARE * early_packets and any(
        each.packets_beyond(streams) <= (1 - HABITUAL_SHARE) * packets for each in habits
    )
    return None if level < KEEPS_OPEN or is_left_over else replace(attack, level=level, streams=streams)


def _level_without(attack: Attack, sources: Keys) -> float:
    return max(
        alarm.level - float(alarm.parts[np.isin(alarm.streams.source_keys, sources)].sum())
        for alarm in attack.alarms
    )


def _variance_of_a_packet(streams: Streams) -> float:
    return float(streams.rates.variance.sum() / streams.rates.packets.sum())
