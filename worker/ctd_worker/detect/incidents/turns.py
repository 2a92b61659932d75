"""When very many incidents are open, they take turns at being judged.

Judging one costs a few milliseconds. One that waits gets only a glance, which keeps its rates and totals.
Nothing is learned of its victim meanwhile.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.evidence import Evidence, KnownStreams
from ctd_worker.detect.incidents.incident import DREGS, Incident
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import Policy

IN_ROTATION = 60
"""So many are judged in each step, one part of the incidents after another."""
OUT_OF_TURN = 140
"""So many more are those that most need an update."""


class Glance(NamedTuple):
    """What an incident's victim receives in one step."""

    received: KnownStreams
    goes_on: bool
    """The attack's kinds are still well above the usual."""


class Turns(NamedTuple):
    waiting: dict[Network, Glance]
    """The announced incidents that are not judged in this step."""
    waiting_hosts: Mask
    """Their victims' hosts, but for those whose own incident has its turn."""


def take_turns(evidence: Evidence, incidents: Mapping[Network, Incident], policy: Policy) -> Turns:
    inflow, victims = evidence.inflow, list(evidence.open_attacks)
    waiting_hosts = np.zeros(len(inflow.host_keys), bool)
    if len(victims) <= IN_ROTATION + OUT_OF_TURN:
        return Turns({}, waiting_hosts)
    rounds = math.ceil(len(victims) / IN_ROTATION)
    waiting = {
        victim: _glance(evidence, victim, incidents[victim], policy)
        for place, victim in enumerate(victims)
        if place % rounds != inflow.step % rounds
    }

    def urgency(victim: Network) -> tuple[bool, bool, int]:
        incident, (received, goes_on) = incidents[victim], waiting[victim]
        rates = received.rates
        has_doubled = incident.has_doubled(float(rates.packets.sum()), float(rates.bits.sum()))
        return has_doubled, goes_on and bool(received.fresh.any()), -(incident.told_step or 0)

    for victim in sorted(waiting, key=urgency, reverse=True)[:OUT_OF_TURN]:
        del waiting[victim]
    for victim in sorted(victims, key=lambda each: each.length):
        waiting_hosts[inflow.hosts_in(victim)] = victim in waiting
    return Turns(waiting, waiting_hosts)


def _glance(evidence: Evidence, victim: Network, incident: Incident, policy: Policy) -> Glance:
    received, profile = evidence.streams_to(evidence.inflow.hosts_in(victim)), incident.profile
    counted = profile.peaks.holds(received.kind.number) & ~received.wanted
    gained = np.maximum(1 - policy.usual_margin * received.usual_share, 0)
    return Glance(received, bool(received.rates.packets @ (gained * counted) > DREGS * profile.packets))
