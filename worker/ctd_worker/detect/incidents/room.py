"""Which incidents are reported, and how fully, when there are very many."""

from collections.abc import Iterable, Mapping
from itertools import islice

from ctd_worker.detect.events import Traffic
from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import DEFAULT_FLOOR

MAX_INCIDENTS = 2000
"""The announced ones. Hosts above their ceilings are announced up to twice that number."""
CHALLENGERS = 200
"""So many new rises are judged in a step beyond the incidents that there is room for."""
FULL_ROSTERS = 200
"""An incident gets a short roster if so many open ones are at least half as large."""
DISPLACING_WEIGHT = 2.0
"""An attack that goes on gives way only to one of over this many times its weight, so that none flap."""
DOUBTFUL_WEIGHT = 0.25
"""A doubtful incident weighs this much of a certain one of its size."""


def gets_a_short_roster(traffic: Traffic, others: Iterable[Incident]) -> bool:
    half = _size(traffic) / 2
    peers = (each for each in others if not each.roster.is_short and _size(each.peak) >= half)
    return next(islice(peers, FULL_ROSTERS - 1, None), None) is not None


def gives_way(new: Incident, announced: Mapping[Network, Incident], paused_before: int) -> Network | None:
    """The victim whose incident matters least, unless the `new` one has no right to its place.

    That is the one that has paused for longest, if any has had no alarm since the step `paused_before`.
    """
    quietest = min(announced, key=lambda each: announced[each].alarmed_step)
    if announced[quietest].alarmed_step < paused_before:
        return quietest
    weights = {victim: _weight(each) for victim, each in announced.items() if each.onset.rule != "ceiling"}
    lightest = min(weights, key=weights.__getitem__, default=None)
    return lightest if lightest and _weight(new) > DISPLACING_WEIGHT * weights[lightest] else None


def _weight(incident: Incident) -> float:
    return _size(incident.traffic) * (DOUBTFUL_WEIGHT if incident.doubt else 1.0)


def _size(traffic: Traffic) -> float:
    """In default floors, by packets or by bits, whichever is more."""
    return max(
        traffic.packets_per_second / DEFAULT_FLOOR.packets, traffic.bits_per_second / DEFAULT_FLOOR.bits
    )
