"""Leaving out of a step what the operator has said to expect.

Like trusted traffic, it is then neither judged nor learned. So it lifts no limit for other senders, it stands
out in full once it is too large, and it is found again when the operator takes the word back.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctd_worker.detect.arrays import Mask, is_in
from ctd_worker.detect.expected import EXPECTED_SWING, Expectation, Expectations, ExpectedTraffic
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.targets import OWN_ATTACK_SHARE
from ctd_worker.detect.quantities import STANDARD_ERRORS


def without_expected(inflow: Inflow, expectations: Expectations) -> Inflow:
    if not expectations:
        return inflow
    expected, exempt = match_expected(inflow, expectations, is_within_its_size)
    if not expected.any():
        return inflow
    watched = inflow.watched & ~exempt
    return replace(inflow, expected=expected, watched=watched, amounts=inflow.amounts * watched)


def match_expected(
    inflow: Inflow, expectations: Expectations, passes: Callable[[Streams, ExpectedTraffic], bool]
) -> tuple[Mask, Mask]:
    """The streams of each expectation's kinds and senders, and those of them that pass a test together."""
    matching, passing = np.zeros((2, len(inflow)), bool)
    for each in expectations.among(inflow.host_keys):
        if len(streams := _streams_of(inflow, each)):
            matching[streams.places] = True
            passing[streams.places] |= passes(streams, each.traffic)
    return matching, passing


def _streams_of(inflow: Inflow, expectation: Expectation) -> Streams:
    streams = Streams(inflow, inflow.places_of(inflow.hosts_in(expectation.local)))
    streams = streams.where(is_in(streams.kind.number, expectation.kinds))
    if expectation.senders and len(streams):
        return streams.where(expectation.senders.holds(streams.sources))
    if not expectation.local.is_host and len(streams):
        return streams.where(~_attacked_by_themselves(streams, expectation.traffic))
    return streams


def _attacked_by_themselves(streams: Streams, carpet: ExpectedTraffic) -> Mask:
    """What was spread over a prefix is no excuse for as much on one of its hosts."""
    rates = streams.rates
    sure = streams.host_totals(rates.packets) - STANDARD_ERRORS * np.sqrt(streams.host_totals(rates.variance))
    too_much: Mask = sure > EXPECTED_SWING * (OWN_ATTACK_SHARE * carpet.packets + carpet.usual_packets)
    return too_much


def is_within_its_size(streams: Streams, expected: ExpectedTraffic) -> bool:
    """Luck in sampling is allowed for, since a single step above the size would raise an alarm."""
    rates = streams.rates
    packets = rates.packets.sum() - STANDARD_ERRORS * math.sqrt(rates.variance.sum())
    if packets > EXPECTED_SWING * expected.packets:
        return False
    if expected.senders:
        return True
    sources = streams.count_sources()
    return sources - STANDARD_ERRORS * math.sqrt(sources) <= EXPECTED_SWING * expected.sources
