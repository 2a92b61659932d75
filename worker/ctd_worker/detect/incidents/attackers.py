"""Choosing, among the sources of the traffic at fault, those to name."""

import numpy as np

from ctd_worker.detect.arrays import Mask, sum_by
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.steps.keys import distinct

PLAIN_CROWD_SHARE = 0.7
"""A crowd is plainly an attack if this share of its streams is unsolicited."""
CLIENTS_ARE_THE_FLOOD = 0.3
"""In a plain attack, regular clients are named once they send this share of it."""
NEGLIGIBLE_TRAFFIC = 0.02
"""The lightest sources, which together send this share of a flood, may be bystanders."""
ALWAYS_NAMED, NEVER_NAMED = 0.25, 0.0625
"""Of what the lightest of the other sources sends. In between, a source is named if it was sampled twice."""


def choose_attackers(streams: Streams, regular: Mask, *, by_rate: bool) -> Mask:
    """`regular` marks the streams of the victim's regular clients, who are named only if they are the flood.

    Where the trouble is the rate, sources that add next to nothing to it are bystanders.
    """
    weights = streams.packets if by_rate else streams.source_share
    if by_rate or streams.kind.unsolicited.mean() >= PLAIN_CROWD_SHARE:
        spare_clients = weights[regular].sum() <= CLIENTS_ARE_THE_FLOOD * weights.sum()
    else:
        spare_clients = weights[regular].sum() < weights.sum()
    named = ~regular if spare_clients else np.ones(len(streams), bool)
    if by_rate and named.any():
        named[named] = _add_to_the_flood(streams.where(named))
    return named


def _add_to_the_flood(streams: Streams) -> Mask:
    _, source_of_stream = distinct(streams.source_keys)
    sent = sum_by(source_of_stream, streams.packets, 0)
    ascending = np.sort(sent)
    lightest_that_matters = ascending[ascending.cumsum().searchsorted(NEGLIGIBLE_TRAFFIC * sent.sum())]
    # One stray sample is all that a client shows, so it is no evidence beside sources that show many.
    two_samples = 2 * streams.sampling / np.maximum(streams.lasted, 1)
    least = np.clip(two_samples, NEVER_NAMED * lightest_that_matters, ALWAYS_NAMED * lightest_that_matters)
    adds: Mask = sent[source_of_stream] >= least
    return adds
