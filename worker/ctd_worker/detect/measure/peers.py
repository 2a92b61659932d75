"""Picking out the few sources that send most of some traffic, as the far ends of tunnels do."""

from ctd_worker.detect.arrays import Mask, is_in, largest, sum_by
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.steps.keys import distinct

MOST_PEERS = 4
"""A site has a few tunnels that rise together. More sources than this are a crowd."""


def from_few_peers(streams: Streams, among: Mask, most: int = MOST_PEERS) -> Mask:
    """Those of the streams marked in `among` that come from their `most` heaviest sources."""
    sources, source_of_stream = distinct(streams.source_keys[among])
    heaviest = largest(sum_by(source_of_stream, streams.packets[among], len(sources)), most)
    return among & is_in(streams.source_keys, sources[heaviest])
