"""Keeping an attack apart from the doubtful traffic that its victim has had before, such as a nightly backup.

They may overlap. The attack must not hide in the backup's incident, nor the backup keep the attack's open.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.incidents.attack import Attack
from ctd_worker.detect.incidents.history import MORE_SENDERS
from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.incidents.profile import Profile
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.quantities import STANDARD_ERRORS, Limit
from ctd_worker.detect.rises.alarm import KEEPS_OPEN

INTRUDING_SHARE = 0.25
"""Other traffic takes the place of a habitual crowd's incident at this share of its rate, and a floor."""
LEFT_OVER_SHARE = 0.5
"""A crowd is taken for a habit that outlasts an attack only below this share of the attack's first rate."""
OUTWEIGHING = 1.5
"""That first rate must also be this many times the habit's, or the attack may be a repeat of it."""
HABITUAL_SHARE = 0.9
"""The habit must then account for this share of the crowd's packets."""


def intrudes(attack: Attack, incident: Incident, floor: Limit) -> bool:
    """Whether the incident is a habit, and other traffic has joined it that deserves its own."""
    if not (incident.habit and incident.doubt) or attack.level < 1:
        return False
    if len(incident.habit.peers):
        others = attack.streams.where(~incident.habit.of_its_peers(attack.streams))
        # At first, a few more senders may be the habit's own, whose records have yet to come.
        are_apart = incident.early_packets > 0 or others.count_sources() > MORE_SENDERS * len(
            incident.habit.peers
        )
        return are_apart and _level_without(attack, [incident.habit]) >= 1
    beyond = incident.habit.packets_beyond(attack.streams)
    luck = STANDARD_ERRORS * np.sqrt(beyond * _variance_of_a_packet(attack.streams))
    return bool(beyond - luck >= max(floor.packets, INTRUDING_SHARE * incident.early_packets))


def apart_from(attack: Attack, doubts: Sequence[Profile]) -> list[Profile]:
    """Those of a victim's earlier doubts that a new attack is not itself a repeat of."""
    total = attack.streams.rates.packets.sum()
    return [each for each in doubts if not len(each.peers) or each.packets_beyond(attack.streams) > total / 2]


def without(attack: Attack, habits: Sequence[Profile], early_packets: float) -> Attack | None:
    """The attack on a host less the `habits`, or None if too little is left to keep its incident open."""
    if not habits or not attack.victim.is_host:
        return attack
    streams = attack.streams.where(~_of_peers(attack.streams, habits))
    packets = streams.rates.packets.sum()
    if attack.alarm.rule == "ceiling":
        # A broken ceiling is always reported, if need be for the habit itself.
        return (
            replace(attack, streams=streams) if 2 * packets > attack.streams.rates.packets.sum() else attack
        )
    is_left_over = packets <= LEFT_OVER_SHARE * early_packets and any(
        each.packets_beyond(streams) <= (1 - HABITUAL_SHARE) * packets
        for each in habits
        if OUTWEIGHING * each.packets <= early_packets
    )
    level = _level_without(attack, habits)
    return None if level < KEEPS_OPEN or is_left_over else replace(attack, level=level, streams=streams)


def _of_peers(streams: Streams, habits: Sequence[Profile]) -> Mask:
    theirs: Mask = np.any([each.of_its_peers(streams) for each in habits], axis=0)
    return theirs


def _level_without(attack: Attack, habits: Sequence[Profile]) -> float:
    return max(
        each.level - float(each.parts[_of_peers(each.streams, habits)].sum()) for each in attack.alarms
    )


def _variance_of_a_packet(streams: Streams) -> float:
    return float(streams.rates.variance.sum() / streams.rates.packets.sum())
