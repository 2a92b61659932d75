"""Grouping a step's rows by pair and kind, and choosing the pairs to keep when there are too many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.steps.keys import Keys, address_keys, combine, group, pack_keys, ranks, run_starts
from ctd_worker.steps.rows import DST, SRC, WIDTH, Rows, add_counts, add_up, counts, join, take, unpack_kinds

LAST_KEY = 2**64 - 1


def population(sizes: Any, greatest: Any) -> Any:
    """How many uniform keys there are, when the `sizes` smallest of them reach up to `greatest`."""
    return (sizes - 1) * 2.0**64 / (greatest + 1.0)


class Pairing:
    """The distinct pairs among some rows, in the order of their destinations' keys and then their own.

    A pair counts once for each kind of its traffic. The kind changes only the low bits of its key, so that
    its rows lie together, and are kept or dropped together.
    """

    def __init__(self, parts: Sequence[Rows]) -> None:
        self._parts = parts
        rows = join([part[:, : DST.stop] for part in parts])
        kinds = np.concatenate([unpack_kinds(part) for part in parts])
        destinations = address_keys(rows[:, DST])
        # An address's key and high half determine its low half. A flood's rows come in runs, sorted as one.
        begins = run_starts(destinations, rows[:, DST.start])
        runs = begins.nonzero()[0]
        keys = destinations.take(runs)
        order, starts = group(keys, keys, rows[:, DST.start].take(runs))
        self._owners = ranks(order, starts).take(begins.cumsum() - 1)
        self._examples = runs.take(order.compress(starts))
        """A row of each destination."""
        self._destinations = destinations[self._examples]
        self._keys = combine(address_keys(rows[:, SRC]), destinations) ^ kinds.view(np.uint64)
        self._order, self._starts = group(pack_keys(self._owners, self._keys), self._keys, *rows[:, SRC].T)

    def __len__(self) -> int:
        return int(np.count_nonzero(self._starts))

    def add_up(self, kept: NDArray[np.bool_] | None = None) -> Rows:
        """One row for each pair, or for each that `sample` kept."""
        if kept is None:
            return add_up(self._parts, self._order, self._starts)
        places = kept.nonzero()[0]
        return add_up(self._parts, self._order[places], self._starts[places])

    def sample(self, room: int) -> tuple[NDArray[np.bool_], int]:
        """Mark each destination's pairs with the smallest keys, and estimate how many there were in all.

        `room` pairs are dealt out evenly among destinations, so that a small attack survives beside a
        flood. As many are a uniform sample, so that a victim stands out among countless destinations.
        Both bars only rise as rows are added: what a part dropped, the whole would have dropped too.
        """
        firsts = self._order[self._starts]
        keys, owners = self._keys[firsts], self._owners[firsts]
        turns = np.arange(len(firsts)) - run_starts(owners).nonzero()[0][owners]
        deal = (turns * len(self._destinations) + owners).view(np.uint64)
        last_sampled = _nth_smallest(keys, room)
        kept = (deal <= _nth_smallest(deal, room)) | (keys <= last_sampled)
        return kept[self._starts.cumsum() - 1], round(population(room, last_sampled))

    def last_whole(self, room: int) -> int:
        """The key of the last destination that is dealt any pair."""
        return _nth_smallest(self._destinations, room)

    def remainders(self, kept: NDArray[np.bool_], earlier: Sequence[Rows], last_whole: int) -> Rows:
        """What was not kept, now and `earlier`, as one row for each destination up to `last_whole`."""
        rows, dropped = join(self._parts), np.empty(len(kept), bool)
        dropped[self._order] = ~kept
        sums = np.zeros((len(self._destinations) + 1, WIDTH), np.uint64, order="F")
        sums[:-1, DST] = rows[self._examples, DST]
        targets = np.where(dropped, self._owners, len(sums) - 1)  # the last row takes what was kept
        add_counts(sums, targets, counts(rows))
        rows = join([take(sums, np.bincount(targets, minlength=len(sums))[:-1].nonzero()[0]), *earlier])
        rows = take(rows, (address_keys(rows[:, DST]) <= last_whole).nonzero()[0])
        keys = address_keys(rows[:, DST])
        return add_up([rows], *group(keys, keys, *rows[:, DST].T))


def _nth_smallest(values: Keys, n: int) -> int:
    return int(np.partition(values, n - 1)[n - 1]) if len(values) >= n else LAST_KEY
