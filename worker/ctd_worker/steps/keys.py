"""64-bit keys for addresses and networks, and grouping by them.

Keys are stored in snapshots and choose shards, so their values must never change.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.records import Addresses

Keys = NDArray[np.uint64]
Indices = NDArray[np.intp]
_Whole = TypeVar("_Whole", bound=np.integer)

IPV4_PREFIX = 24
IPV6_PREFIX = 48

_FIRST, _SECOND, _THIRD = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
_HALF = np.uint64(32)


def combine(first: Keys, second: Keys) -> Keys:
    """Hash two columns into uniformly spread keys. The order of the two matters."""
    keys: Keys = first * _FIRST
    keys ^= keys >> _HALF
    keys += second
    keys *= _SECOND
    keys ^= keys >> _HALF
    keys *= _THIRD
    keys ^= keys >> _HALF
    return keys


def address_keys(addresses: Addresses) -> Keys:
    return combine(addresses[:, 0], addresses[:, 1])


def pack_keys(groups: Indices, keys: Keys) -> Keys:
    """Keys that sort by `groups`, and then by the top of `keys`."""
    bits = int(groups.max(initial=1)).bit_length()
    packed: Keys = groups.astype(np.uint64) << np.uint64(64 - bits)
    packed |= keys >> np.uint64(bits)
    return packed


def prefixes(addresses: Addresses) -> Addresses:
    """The first address of each address's /24 (IPv4) or /48 (IPv6)."""
    high, low = addresses.T
    first = np.empty(addresses.shape, np.uint64, order="F")
    first[:, 0] = high >> (64 - IPV6_PREFIX) << (64 - IPV6_PREFIX)
    is_ipv4 = (high == 0) & (low >> 32 == 0xFFFF)
    first[:, 1] = (low >> (32 - IPV4_PREFIX) << (32 - IPV4_PREFIX)) * is_ipv4
    return first


def run_starts(*columns: NDArray[np.generic]) -> NDArray[np.bool_]:
    """Mark the first row, and each that differs from the one before it in any column."""
    starts = np.empty(len(columns[0]), bool)
    starts[:1] = True
    starts[1:] = columns[0][1:] != columns[0][:-1]
    for column in columns[1:]:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def group(keys: Keys, *ties: Keys) -> tuple[Indices, NDArray[np.bool_]]:
    """The order that sorts rows, and in that order the first row of each group of equal ones.

    `ties` are the columns that identify a row. Rows sort by `keys`, and only where different rows have the
    same key by those columns too. So a collision of keys joins nothing, and all other rows are spared a sort
    on several columns, which would add 7% to the time of a whole replay.
    """
    order = keys.argsort()
    starts = run_starts(keys.take(order))
    repeats = (~starts).nonzero()[0]
    if not len(repeats):
        return order, starts
    differs = _differs(ties, order, repeats)
    if differs.any():
        runs = starts.cumsum()
        mixed = np.zeros(runs[-1] + 1, bool)
        mixed[runs[repeats[differs]]] = True
        places = mixed[runs].nonzero()[0]
        rows = order[places]
        order[places] = rows[np.lexsort((*(column[rows] for column in reversed(ties)), runs[places]))]
        repeats = places[~starts[places]]
        starts[repeats] = _differs(ties, order, repeats)
    return order, starts


def ranks(order: Indices, starts: NDArray[np.bool_]) -> Indices:
    """From the result of `group`, the number of each row's group."""
    numbers = np.empty(len(order), np.intp)
    numbers[order] = starts.cumsum() - 1
    return numbers


def distinct(keys: NDArray[_Whole], *, nearly_sorted: bool = False) -> tuple[NDArray[_Whole], Indices]:
    """The distinct keys, ascending, and each key's place among them. The hint only makes it faster."""
    order = keys.argsort(kind="stable" if nearly_sorted else "quicksort")
    ordered = keys.take(order)
    starts = run_starts(ordered)
    return ordered.compress(starts), ranks(order, starts)


def find(table: Keys, keys: Keys) -> tuple[Indices, NDArray[np.bool_]]:
    """Where each key is or belongs in the ascending `table`, and whether it is there."""
    if not len(table):
        return np.zeros(len(keys), np.intp), np.zeros(len(keys), bool)
    places = table.searchsorted(keys)
    return places, table.take(places, mode="clip") == keys


def among(keys: Keys, table: Keys) -> NDArray[np.bool_]:
    """Whether each key is in the ascending `table`.

    Callers expect few to be there. Searching for the others too makes a large step a seventh slower.
    """
    found = may_be_among(keys, table)
    rows = found.nonzero()[0]
    found[rows] = find(table, keys.take(rows))[1]
    return found


def may_be_among(keys: Keys, others: Keys) -> NDArray[np.bool_]:
    """Marks all keys that have the top bits of one of the `others`, and a few more. Needs no sorting."""
    bits = max(len(others).bit_length() + 4, 12)
    present, shift = np.zeros(1 << bits, bool), np.uint64(64 - bits)
    present[(others >> shift).view(np.int64)] = True
    return present.take((keys >> shift).view(np.int64))


def _differs(columns: tuple[Keys, ...], order: Indices, places: Indices) -> NDArray[np.bool_]:
    """Whether the rows at these places in the order differ from those just before them."""
    rows, before = order.take(places), order.take(places - 1)
    differs = np.zeros(len(places), bool)
    for column in columns:
        differs |= column.take(rows) != column.take(before)
    return differs
