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
from ctd_worker.detect.rises.risen_rates import above_ceilings

IN_ROTATION = 60
"""So many are judged in each step, one part of the incidents after another."""
OUT_OF_TURN = 140
"""So many more are those that most need an update."""


class Glance(NamedTuple):
    """What an incident's victim receives in one step."""

    received: KnownStreams
    goes_on: bool
    """The attack's kinds are still well above the usual, or its host is above a ceiling."""
    has_new_kinds: bool
    """Much has been gained in other kinds that need no handshake, which its filters may not match."""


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
    over_ceiling = above_ceilings(evidence, policy) > 0
    waiting = {
        victim: _glance(evidence, victim, incidents[victim], policy, over_ceiling)
        for place, victim in enumerate(victims)
        if place % rounds != inflow.step % rounds
    }

    def urgency(victim: Network) -> tuple[bool, bool, int]:
        incident, (received, goes_on, has_new_kinds) = incidents[victim], waiting[victim]
        rates = received.rates
        has_doubled = incident.has_doubled(float(rates.packets.sum()), float(rates.bits.sum()))
        return (
            has_doubled or has_new_kinds,
            goes_on and bool(received.fresh.any()),
            -(incident.told_step or 0),
        )

    for victim in sorted(waiting, key=urgency, reverse=True)[:OUT_OF_TURN]:
        del waiting[victim]
    for victim in sorted(victims, key=lambda each: each.length):
        waiting_hosts[inflow.hosts_in(victim)] = victim in waiting
    return Turns(waiting, waiting_hosts)


def _glance(
    evidence: Evidence, victim: Network, incident: Incident, policy: Policy, over_ceiling: Mask
) -> Glance:
    hosts, profile = evidence.inflow.hosts_in(victim), incident.profile
    received, least = evidence.streams_to(hosts), DREGS * profile.packets
    gained_share = np.maximum(1 - policy.usual_margin * received.usual_share, 0) * ~received.wanted
    gained, is_own = received.rates.packets * gained_share, profile.peaks.holds(received.kind.number)
    return Glance(
        received,
        goes_on=bool(gained @ is_own > least or (victim.is_host and over_ceiling[hosts].any())),
        has_new_kinds=bool(gained @ (~is_own & received.kind.needs_no_handshake) > least),
    )
