"""Finding the few targets that the rules need to see, among all those of a step.

A target passes if its rate or its suspect sources have risen by half a floor, which is enough to keep an
incident open, if it is above earlier days, or if it is above its ceiling. No rule hears of any other.
"""

from typing import NamedTuple

import numpy as np

from ctd_worker.detect.arrays import Mask, largest
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.rises import risen_rates, risen_sources
from ctd_worker.detect.rises.rise import Rise


class Screening(NamedTuple):
    rises: list[Rise]
    """In the order of the targets, so hosts come first."""
    left_out: Mask
    """The targets that passed, but found no room."""


def find_rises(evidence: Evidence, policy: Policy, waiting_hosts: Mask, room: int) -> Screening:
    """At most `room` targets that are no victims yet, the highest first, and as many again above a ceiling.

    The `waiting_hosts` belong to incidents that are not judged in this step.
    """
    targets = evidence.targets
    lengths = targets.lengths() if policy.has_floors else 0
    floors = policy.floors(targets.addresses, lengths, targets.widenings)
    victims, waiting = _of_open_attacks(evidence), targets.holding_only(waiting_hosts)
    by_rate = risen_rates.above_the_usual(evidence, policy, floors, victims, waiting)
    by_week = risen_rates.above_earlier_days(evidence, policy, floors)
    by_sources = risen_sources.above_the_usual(evidence, policy)
    levels = np.max([by_rate, by_week, by_sources.levels, risen_sources.from_the_start(evidence, policy)], 0)
    levels[waiting] = 0
    # A host above its ceiling does not wait for the turn of a carpet that it lies in.
    by_ceiling = risen_rates.above_ceilings(evidence, policy) * ~(victims & waiting)

    passed = (levels > 0) | (by_ceiling > 0)
    judged = passed & victims
    for ranking in (by_ceiling, levels):
        new = np.flatnonzero((ranking > 0) & ~judged)
        judged[new[largest(ranking[new], room)]] = True
    rises = [
        Rise(
            evidence,
            policy,
            number,
            rate_rose=bool(by_rate[number]),
            is_above_earlier_days=bool(by_week[number]),
            usual_suspects=float(by_sources.allowed[number]) if by_sources.levels[number] else None,
        )
        for number in np.flatnonzero(judged).tolist()
    ]
    return Screening(rises, passed & ~judged)


def _of_open_attacks(evidence: Evidence) -> Mask:
    """The hosts that are victims of announced incidents, and the prefixes that overlap a carpet's victim."""
    targets = evidence.targets
    marked = np.zeros(len(targets), bool)
    for victim in evidence.open_attacks:
        hosts = evidence.inflow.hosts_in(victim)
        if victim.is_host:
            marked[hosts] = True
        else:
            for prefix_of_host in targets.prefixes.values():
                marked[prefix_of_host[hosts]] = True
    return marked
