"""A feed is what one exporter sends in one protocol. Each has a clock and a pace of its own."""

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.records import Flows

Feeds = NDArray[np.int64]
Mask = NDArray[np.bool_]

MAX_FEEDS = 1024
"""Of one partition, the most whose clocks are followed, and the most whose records are delayed."""


def feeds_of(flows: Flows) -> Feeds:
    """A key for each record's feed."""
    return 2 * flows.exporter.astype(np.int64) + flows.sampled_header
