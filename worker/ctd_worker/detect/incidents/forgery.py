"""Telling forged sources from real ones, by how seldom an address comes twice."""

import math

from ctd_worker.detect.arrays import is_in, unique
from ctd_worker.detect.incidents.roster import Roster
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.measure.inflow import SAMPLES_OF_A_CONNECTION
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.quantities import STANDARD_ERRORS

FORGED_POPULATION = 30_000.0
"""Addresses. Few botnets are larger, and forgers draw on millions."""
MOST_REAL_SHARE = 0.25
"""Sources are not called forged if this share of them are reflectors, known clients or in sessions."""


def count_repeats(fresh: Streams, scale: float, before: Roster, after: Roster) -> float:
    """How many of a step's `fresh` attacking streams show a source again. The rosters enclose the step."""
    # Repeats are counted among the roster's sample alone, where every earlier sighting is on record.
    sampled = fresh.where(fresh.source_keys <= after.sample[-1])
    sources = unique(sampled.source_keys)
    within_the_step, from_earlier = len(sampled) - len(sources), is_in(sources, before.sample).sum()
    several_packets = (
        (sampled.samples > SAMPLES_OF_A_CONNECTION) | (sampled.lasted > 0) | ~sampled.one_connection
    )
    repeats = within_the_step + from_earlier + several_packets.sum()
    return float(repeats * len(fresh) * scale**2 / max(len(sampled), 1))


def least_population(flows: float, repeats: float) -> float:
    """The fewest sources that `flows` streams can be from, if only `repeats` were from one seen before."""
    most_repeats = repeats + STANDARD_ERRORS * (1 + math.sqrt(repeats))
    # A draw among N addresses repeats with the chance d/N, where d have come so far. On average over
    # the draws, d is at least half of what it is in the end.
    return flows * max(flows - most_repeats, 0.0) / (2 * most_repeats)


def looks_forged(sighting: Sighting, flows: float, repeats: float) -> bool:
    """`flows` and `repeats` are those of the whole incident."""
    attackers = sighting.attackers
    in_session = attackers.kind.in_session & (attackers.samples > 1)
    real = attackers.kind.is_reply | sighting.regular | in_session
    # Where pairs were shed, each repeat that the kept ones failed to show stands for several.
    repeats += STANDARD_ERRORS * (float(attackers.scale.mean()) - 1)
    return bool(least_population(flows, repeats) >= FORGED_POPULATION and real.mean() < MOST_REAL_SHARE)
