"""Selections of a target's streams that several rules count."""

import numpy as np

from ctd_worker.detect.arrays import Mask, group_totals
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.steps.kinds import ACK, BARE, FULL, SIZE_LIMITS

SAMPLES_FOR_EACH_STRANGER = 2.0
"""Where the samples are too few to show a crowd, it is enough that sources have at most this many each."""
UNIFORM_SHARE = 0.9
"""A target receives nearly nothing else if this share of its packets has one size."""


def outside_connections(streams: KnownStreams, source_floor: float) -> Mask:
    """The session packets that come from many sources, and show no lasting connection of a client."""
    lasting = (streams.one_connection & streams.seen_often) | streams.acquaintance.same_connection
    # TCP marks data that does not fill a packet as pushed. Bots that send one size of filler do not.
    unpushed = (streams.kind.shape > BARE) & (streams.kind.shape < FULL) & (streams.tcp_flags == ACK)
    connected = lasting & ~streams.kind.is_reply & ~(unpushed & of_one_size(streams))
    loose = ~streams.kind.needs_no_handshake & ~connected & ~streams.wanted
    return from_a_crowd(streams, loose, source_floor)


def from_a_crowd(streams: KnownStreams, chosen: Mask, source_floor: float) -> Mask:
    """The `chosen` streams of those hosts to which they come from many sources."""
    sources, samples = (
        streams.host_totals(each * chosen) for each in (streams.source_share, streams.samples)
    )
    from_many: Mask = sources >= np.minimum(source_floor, samples / SAMPLES_FOR_EACH_STRANGER)
    return chosen & from_many


def of_one_size(streams: KnownStreams) -> Mask:
    """Of all of a target's streams, those whose packets have the size that nearly all of its packets have.

    A prefix is not judged host by host, as a host with one sample or one download always has one size.
    """
    size, one_size, kind = streams.sizes.least, streams.one_size, streams.kind
    uniform = group_totals(size, streams.packets * one_size) >= UNIFORM_SHARE * streams.packets.sum()
    # Queries, such as NTP's, and the acknowledgements of a download have one size by nature.
    telling = (size > SIZE_LIMITS[BARE]) | (~kind.is_request & ~kind.is_reply & (size > 0))
    chosen: Mask = one_size & uniform & telling
    return chosen
