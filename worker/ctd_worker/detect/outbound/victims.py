"""The remote address, or the prefix, that a flood goes to."""

import numpy as np

from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import HOST_LENGTH, Network

STRAY_SHARE = 0.25
"""Up to this share of the packets may lie outside the victim. They are the host's own, of the same kind."""
SIBLING_SHARE = 0.05
"""A prefix is widened while its other half has this share, since few samples seldom fill both evenly."""


def everywhere(sender: Network) -> Network:
    """All addresses that the sender can reach."""
    return Network.parse("0.0.0.0/0" if sender.is_ipv4 else "::/0")


def covering(streams: Streams) -> Network:
    """The narrowest prefix that holds the streams' destinations, but for strays."""
    addresses, shares = streams.destinations, streams.packets / streams.packets.sum()
    # A prefix that holds over half of the packets holds their median address.
    high, low = addresses.T
    order = np.lexsort((low, high))
    median = Network.host(addresses[order[shares[order].cumsum().searchsorted(0.5)]])

    def held(length: int) -> float:
        return float(shares[median.widened(length).contains(addresses)].sum())

    length, widest = HOST_LENGTH, everywhere(median).length
    while length > widest and held(length) < 1 - STRAY_SHARE:
        length -= 1
    while length > widest and held(length - 1) - held(length) >= SIBLING_SHARE:
        length -= 1
    return median.widened(length)
