"""What a victim needs beyond its usual traffic of the last minutes, which no safe filter may touch."""

import math

import numpy as np

from ctd_worker.detect.arrays import share_of, sum_by
from ctd_worker.detect.baselines.clients import VISIT_PAUSE_SECONDS
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.expected import Expectation
from ctd_worker.detect.quantities import STANDARD_ERRORS

LEAST_PPS, LEAST_SHARE_OF_USUAL = 500.0, 0.02
"""A kind is needed if it reaches this rate, and this share of what the victim usually receives now."""
LEAST_SHARE_OF_ALL = 0.1
"""On a small host, it is enough that it has this share of all the peaks."""
LEAST_SAMPLES = 5.0
"""Fewer sampled packets in a step do not show that clients have come."""
BEYOND_CHANCE = 2.0
"""Some attackers send more than others, and so return up to this many times as often as chance suggests."""


def that_matter(peaks: Peaks, usual_packets: float) -> Peaks:
    least = max(LEAST_PPS, LEAST_SHARE_OF_USUAL * usual_packets)
    return peaks.where(
        peaks.packets >= min(least, LEAST_SHARE_OF_ALL * max(peaks.packets.sum(), usual_packets))
    )


def of_expected(expectation: Expectation) -> Peaks:
    kinds = expectation.traffic.kinds
    smallest, largest = np.array([kind.packet_bytes for kind in kinds], np.int64).reshape(-1, 2).T
    packets = np.array([kind.peak_packets_per_second for kind in kinds])
    return Peaks.highest(expectation.kinds, packets, smallest, largest)


def of_clients(
    others: KnownStreams, attackers: KnownStreams, regular_before: int, population: float
) -> Peaks:
    """What real clients send to a victim in one step of its incident. `others` are not named as attackers.

    `population` is the fewest addresses that the attack draws on.
    """
    clients = others.where(others.regular_before(regular_before) | others.wanted)
    streams = clients.joined_by(_lasting_among_passers_by(attackers, population))
    streams = streams.where(~streams.kind.unsolicited)
    peaks = Peaks.of_streams(streams)
    samples = streams.record_samples
    return peaks.where(
        sum_by(peaks.kinds.searchsorted(streams.kind.number), samples, len(peaks)) >= LEAST_SAMPLES
    )


def _lasting_among_passers_by(attackers: KnownStreams, population: float) -> KnownStreams:
    """The lasting connections among the attackers, if there are more than its sources would show by chance.

    Forged sources seldom come twice, so those that keep coming are clients that the attack hides.
    """
    fresh, inflow = attackers.where(attackers.fresh), attackers.inflow
    in_a_visit = len(fresh) * VISIT_PAUSE_SECONDS / (inflow.steps * inflow.seconds)
    by_chance = len(fresh) * min(share_of(in_a_visit, population), 1.0)
    lasting = fresh.acquaintance.same_connection | (fresh.one_connection & fresh.seen_often)
    least = BEYOND_CHANCE * by_chance + STANDARD_ERRORS * math.sqrt(by_chance)
    return fresh.where(lasting & (np.count_nonzero(lasting) > least))
