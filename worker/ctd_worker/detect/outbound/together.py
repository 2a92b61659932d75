"""Local hosts that flood one address together, though each may stay under its floor."""

import numpy as np

from ctd_worker.detect.arrays import Mask, group_totals
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.outbound.aim import ONE_SIZE_SHARE
from ctd_worker.detect.outbound.signs import Sign
from ctd_worker.detect.policy import Limits
from ctd_worker.steps.keys import Indices

JOINT_FLOORS = 5.0
"""What the hosts must send together, each counted in its own floors and as one floor at most."""
SHARE_OF_LIMIT = 0.1
"""Each of them is then reported from this share of its limit."""


def in_a_joint_flood(streams: Streams, signs: Indices, floors: Limits) -> Mask:
    """`floors` are those of each stream's sender.

    Only the plainest signs count. Many hosts also call one conference server, download from one cache, or
    answer one attacker.
    """
    rates, targets, size = streams.rates, streams.hosts, streams.sizes.least
    datagrams = np.isin(signs, (Sign.DATAGRAMS, Sign.FULL_DATAGRAMS))
    of_that_size = group_totals(targets << 16 | size, rates.packets * (datagrams & streams.one_size))
    alike = of_that_size >= ONE_SIZE_SHARE * group_totals(targets, rates.packets * datagrams)
    plain = (signs == Sign.SYNS) | (datagrams & (alike | streams.kind.is_request))
    load = plain * np.maximum(rates.packets / floors.packets, rates.bits / floors.bits)
    load /= np.maximum(group_totals(streams.inflow.pair_keys[streams.places], load), 1)
    joint: Mask = plain & (group_totals(targets, load) >= JOINT_FLOORS)
    return joint
