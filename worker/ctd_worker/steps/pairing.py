"""Adding up a step's rows by pair and kind."""

from collections.abc import Sequence

import numpy as np

from ctd_worker.steps.keys import address_keys, combine, group, pack_keys, ranks, run_starts
from ctd_worker.steps.rows import DST, SRC, Rows, add_up, join, unpack_kinds


def add_up_pairs(parts: Sequence[Rows]) -> Rows:
    """One row for each pair and kind, in the order of their destinations' keys and then their own.

    The kind changes only the low bits of a pair's key, so that its rows lie together.
    """
    rows = join([part[:, : DST.stop] for part in parts])
    kinds = np.concatenate([unpack_kinds(part) for part in parts])
    destinations = address_keys(rows[:, DST])
    # An address's key and high half determine its low half. A flood's rows come in runs, sorted as one.
    begins = run_starts(destinations, rows[:, DST.start])
    runs = begins.nonzero()[0]
    keys = destinations.take(runs)
    owners = ranks(*group(keys, keys, rows[:, DST.start].take(runs))).take(begins.cumsum() - 1)
    keys = combine(address_keys(rows[:, SRC]), destinations) ^ kinds.view(np.uint64)
    return add_up(parts, *group(pack_keys(owners, keys), keys, *rows[:, SRC].T))
