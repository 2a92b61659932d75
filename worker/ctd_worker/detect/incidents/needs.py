"""What a victim needs beyond its usual traffic of the last minutes, which no safe filter may touch."""

import numpy as np

from ctd_worker.detect.arrays import sum_by
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.measure.streams import Streams

LEAST_PPS, LEAST_SHARE_OF_USUAL = 500.0, 0.02
"""A kind is needed if it reaches this rate, and this share of what the victim usually receives now."""
LEAST_SHARE_OF_ALL = 0.1
"""On a small host, it is enough that it has this share of all the peaks."""
LEAST_SAMPLES = 5.0
"""Fewer sampled packets in a step do not show that clients have come."""


def that_matter(peaks: Peaks, usual_packets: float) -> Peaks:
    least = max(LEAST_PPS, LEAST_SHARE_OF_USUAL * usual_packets)
    return peaks.where(
        peaks.packets >= min(least, LEAST_SHARE_OF_ALL * max(peaks.packets.sum(), usual_packets))
    )


def of_clients(others: KnownStreams, attackers: Streams, regular_before: int, *, forged: bool) -> Peaks:
    """What real clients send to a victim in one step of its incident. `others` are not named as attackers.

    Forged sources never come twice, so among them a lasting connection is a client's too.
    """
    streams = others
    clients = others.regular_before(regular_before) | others.wanted
    if forged:
        streams = others.joined_by(attackers)
        lasting = streams.acquaintance.same_connection | (streams.one_connection & streams.seen_often)
        clients = lasting | np.isin(streams.places, others.places[clients])
    streams = streams.where(clients & ~streams.kind.unsolicited)
    peaks = Peaks.of_streams(streams)
    samples = streams.samples * np.maximum(streams.lasted, 1)
    return peaks.where(
        sum_by(peaks.kinds.searchsorted(streams.kind.number), samples, len(peaks)) >= LEAST_SAMPLES
    )
