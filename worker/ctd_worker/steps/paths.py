"""The paths of a slab's traffic, as far as its rows cannot hold them.

A path is a source AS, an exporter, its input interface, and whether it dropped the packets. Nearly every
stream takes one path in a step, which its row holds. The rows of the others are marked as split, and their
packets are counted by path here. So paths never divide a row, and have no part in what is detected.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.steps.keys import Indices, Keys, among, combine, group
from ctd_worker.steps.rows import MAX_COUNT, Rows, are_split, counts, join, path_words, stream_keys, take

MAX_BRANCHES = 100_000
"""Beyond these, those of the smallest stream keys are kept: a fair sample of the split streams."""
MAX_INTERFACE_NAMES = 1024
"""Beyond these, those of the smallest keys are kept."""


class Branches(NamedTuple):
    """What each split stream sent by each of its paths."""

    streams: Keys
    """As `rows.stream_keys` gives them."""
    first_words: Keys
    """With `second_words`, the path as `rows.path_words` gives it."""
    second_words: Keys
    packets: NDArray[np.float64]
    """One step's share."""

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, places: Indices) -> Self:
        return type(self)(*(np.take(column, places) for column in self))  # type: ignore[arg-type]

    def of(self, rows: Rows) -> Self:
        """Those that belong to these rows."""
        if not len(self.streams):
            return self
        return self.take(among(self.streams, _split_streams(rows)).nonzero()[0])


_NO_KEYS = np.empty(0, np.uint64)
NO_BRANCHES = Branches(_NO_KEYS, _NO_KEYS, _NO_KEYS, np.empty(0))


def add_branches(merged: Rows, parts: Sequence[Rows], earlier: Sequence[Branches]) -> Branches:
    """Those of the `merged` rows, from the rows that were added up and the branches that these had."""
    split = _split_streams(merged)
    if not len(split):
        return NO_BRANCHES
    rows = join(parts)
    keys = stream_keys(rows)
    places = (among(keys, split) & ~are_split(rows)).nonzero()[0]
    new = Branches(keys.take(places), *path_words(rows, places), counts(rows)[:, 2].take(places))
    older = Branches.join(earlier)
    every = Branches.join([new, older.take(among(older.streams, split).nonzero()[0])])
    # The streams order the branches, so that the bound keeps or drops those of a stream together.
    path_keys = combine(every.first_words, every.second_words)
    order, starts = group((every.streams >> 16 << 16 | path_keys >> 48).view(np.uint64), *every[:3])
    totals = np.bincount(starts.cumsum() - 1, every.packets.take(order))[:MAX_BRANCHES]
    return every.take(order.compress(starts)[:MAX_BRANCHES])._replace(packets=np.minimum(totals, MAX_COUNT))


def add_names(parts: Sequence[Mapping[int, str]]) -> Mapping[int, str]:
    """By key, ascending."""
    return dict(sorted({entry for part in parts for entry in part.items()})[:MAX_INTERFACE_NAMES])


def _split_streams(rows: Rows) -> Keys:
    """Ascending."""
    places = are_split(rows).nonzero()[0]
    return np.sort(stream_keys(take(rows, places))) if len(places) else _NO_KEYS
