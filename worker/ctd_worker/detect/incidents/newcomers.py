"""Telling whether a flood may be the clients of a service that has just been started on its victim."""

import numpy as np

from ctd_worker.detect.arrays import Mask, is_in, share_of, sum_by
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.incidents.lengths import RecordedSizes
from ctd_worker.detect.incidents.packets import the_one
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.traits import NO_CLIENT_CHOOSES, KindColumns
from ctd_worker.detect.quantities import STANDARD_ERRORS
from ctd_worker.steps import kinds as k
from ctd_worker.steps.keys import distinct

SLOWEST_PLAYER_PPS, FASTEST_PLAYER_PPS = 20.0, 300.0
"""The clients of games and calls each send at a steady rate between these."""
FASTEST_CLIENT_PPS = 5000.0
"""Clients of any service seldom average more. Of full packets, it is 60 Mbit/s from each."""


def may_be_new_clients(sighting: Sighting, hits: Mask, usual: UsualMix, *, forged: bool) -> bool:
    """`hits` marks the attackers' streams in question."""
    attackers = sighting.attackers
    streams = attackers.where(hits)
    packets, kind = streams.packets, streams.kind
    served = is_in(kind.without_shape, KindColumns(usual.kinds).without_shape)
    known_port = served & kind.is_request & (kind.service != k.OTHER_LOW_PORT)
    if packets[kind.unsolicited | known_port].sum() >= packets.sum() / 2:
        return False
    if the_one(streams.source_ports, packets) in NO_CLIENT_CHOOSES:
        return False
    size = the_one(RecordedSizes(streams).sizes(), packets)
    # Queries and calls have one size by nature. Larger packets of real clients vary.
    if size is not None and size > k.SIZE_LIMITS[k.SMALL]:
        return False
    likely, highest = _rate_of_a_source(attackers.where(is_in(attackers.source_keys, streams.source_keys)))
    if sighting.known_mix:
        return likely <= FASTEST_CLIENT_PPS
    to_a_service = bool(the_one(streams.destination_ports, packets)) and size is None and not forged
    return to_a_service and likely <= FASTEST_PLAYER_PPS and highest >= SLOWEST_PLAYER_PPS


def _rate_of_a_source(streams: Streams) -> tuple[float, float]:
    """The packets a second from a typical source: the best estimate, and the most that the samples allow.

    A source that is sampled once seems to send a whole sample's worth, however little it sends. So the rate
    is read from how many further samples of its source each sample comes with.
    """
    steps = np.maximum(streams.lasted, 1)
    _, source_of_stream = distinct(streams.source_keys)
    samples = sum_by(source_of_stream, streams.samples * steps, 0)
    # Each of these is what one sample of the source stands for.
    worth = sum_by(source_of_stream, streams.rates.packets, 0) / samples
    pairs = float(samples @ np.maximum(samples - 1, 0)) / 2
    likely = share_of(float(worth * samples @ np.maximum(samples - 1, 0)), samples.sum())
    unseen_pairs = STANDARD_ERRORS * (1 + np.sqrt(pairs))
    return likely, likely + share_of(2 * unseen_pairs * float(worth.mean()), samples.sum())
