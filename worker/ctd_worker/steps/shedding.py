"""Choosing the rows to keep when a step has too many, and estimating what there was.

The room goes to three groups, which may overlap. The heaviest rows stay, so that no large flood is lost. Some
are dealt out evenly among destinations, so that a small attack survives beside a large one. The rest are a
uniform sample, so that a victim or a carpet stands out among countless destinations.

Each group's bar only rises as rows are added, so the result does not depend on how the records were divided.
The exception is a pair that is dropped while it is light, and whose later records make it heavy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.records import Addresses
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine, find, group, run_starts
from ctd_worker.steps.rows import DST, SRC, WIDTH, Rows

Protects = Callable[[Addresses], NDArray[np.bool_]]
"""Marks the destinations that may be victims."""

LAST_KEY = 2**64 - 1

_HEAVY_SHARE, _DEALT_SHARE, _SAMPLED_SHARE = 0.2, 0.4, 0.4
_HEAD_START = 1024
"""Each protected destination is dealt so many rows before any other gets one. The others show its answers."""
_LEAST_HEAVY_PACKETS, _LEAST_HEAVY_SAMPLES = 100.0, 4.0
"""Anything less in a step may be a forged source that came again by chance."""
_BYTES_OF_A_PACKET = 1250.0
"""So many bytes weigh as much as a packet, as in the default floor."""


@dataclass(frozen=True, slots=True, eq=False)
class Shedding:
    """What was dropped of a slab, and by which bars."""

    pairs: int = 0
    """An estimate, since counting them would take remembering them. 0 only if nothing was dropped."""
    remainders: Rows = field(default_factory=lambda: np.empty((0, WIDTH), np.uint64))
    """The dropped rows, added up by destination."""
    last_whole: int = LAST_KEY
    """Destinations of a greater rank were dealt nothing, and have no remainder."""
    last_sampled: int = LAST_KEY
    """Every row whose key is no greater was kept."""
    heavy_above: float = 0.0
    """So was every row that weighs more."""
    scales: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """For each kept row, how many it stands for. Only a slab that has just been merged has them."""

    @classmethod
    def of_an_older_slab(cls, kept: int, pairs: int, remainders: Rows, last_whole: int) -> Self:
        """It ranked destinations by their whole keys, kept no heavy rows, and sampled half of its room."""
        last_whole = LAST_KEY if last_whole == LAST_KEY else last_whole >> 1
        return cls(pairs, remainders, last_whole, LAST_KEY * max(kept, 1) // (2 * (kept + pairs)), np.inf)


NOTHING_SHED = Shedding()


def shed(
    rows: Rows, earlier: Sequence[Shedding], max_pairs: int, protects: Protects | None
) -> tuple[Rows, Shedding]:
    """At most `max_pairs` of these merged rows. `earlier` is what had been dropped of their parts."""
    hosts = _Destinations(rows, protects)
    keys, weights = layout.stream_keys(rows), _weights(rows)
    last_sampled = _nth_smallest(keys, int(_SAMPLED_SHARE * max_pairs))
    last_sampled = min(last_sampled, *(each.last_sampled for each in earlier))
    heavy_above = _first_left_out(weights, int(_HEAVY_SHARE * max_pairs))
    heavy_above = max(heavy_above, *(each.heavy_above for each in earlier))
    dealt, last_whole = hosts.deal(int(_DEALT_SHARE * max_pairs), min(each.last_whole for each in earlier))
    sampled, heavy = keys <= last_sampled, weights > heavy_above
    kept = (sampled | heavy | dealt).nonzero()[0]

    remainders = layout.join([hosts.sums_without(kept, rows), *(each.remainders for each in earlier)])
    remainders = _added_up(remainders[_ranks(remainders[:, DST], protects) <= last_whole])
    pairs = round(np.count_nonzero(sampled) * 2.0**64 / (last_sampled + 1)) - len(kept)
    shedding = Shedding(max(pairs, 1), remainders, last_whole, last_sampled, heavy_above)
    rows = layout.take(rows, kept)
    is_whole = hosts.ranks[hosts.of_row[kept]] <= last_whole
    return rows, replace(shedding, scales=_scales(rows, shedding, is_whole))


def counts_before(rows: Rows, shedding: Shedding) -> NDArray[np.float64]:
    """What `rows.counts` of each kept row stands for, shape (n, 5).

    A destination's remainder is dealt out evenly among its light rows, so its totals are exact.
    """
    kept = layout.counts(rows)
    if not shedding.pairs:
        return kept
    places, is_trimmed = find(address_keys(shedding.remainders[:, DST]), address_keys(rows[:, DST]))
    amounts = kept * np.where(is_trimmed, 1.0, shedding.scales)[:, None]
    places, is_light = places[is_trimmed], (_weights(rows) <= shedding.heavy_above)[is_trimmed]
    takes = is_light | (np.bincount(places, is_light)[places] == 0)
    shares = takes / np.bincount(places, takes)[places]
    amounts[is_trimmed] += layout.counts(shedding.remainders)[places] * shares[:, None]
    return amounts


class _Destinations:
    """Those of some merged rows."""

    def __init__(self, rows: Rows, protects: Protects | None) -> None:
        begins = run_starts(*rows[:, DST].T)
        self._starts, self.of_row = begins.nonzero()[0], begins.cumsum() - 1
        self._addresses = layout.take(rows[:, DST], self._starts)
        self.ranks = _ranks(self._addresses, protects)

    def deal(self, room: int, last_whole: int) -> tuple[NDArray[np.bool_], int]:
        """Each one's first rows, which have the smallest keys, and the last rank that is dealt any."""
        is_unprotected = (self.ranks >> np.uint64(63)).view(np.int64)
        turns = np.arange(len(self.of_row)) + (_HEAD_START * is_unprotected - self._starts)[self.of_row]
        order = (turns * len(self._starts) + self.of_row).view(np.uint64)
        order[(self.ranks > last_whole)[self.of_row]] = LAST_KEY
        dealt = order <= min(_nth_smallest(order, room), LAST_KEY - 1)
        left_out = self.ranks[~dealt[self._starts]]
        return dealt, min(int(left_out.min()) - 1, last_whole) if len(left_out) else last_whole

    def sums_without(self, kept: Indices, rows: Rows) -> Rows:
        """One row for each that has dropped any, with the counts of those."""
        targets = self.of_row.copy()
        targets[kept] = len(self._starts)
        sums = np.zeros((len(self._starts) + 1, WIDTH), np.uint64, order="F")
        sums[:-1, DST] = self._addresses
        layout.add_counts(sums, targets, layout.counts(rows))
        return layout.take(sums, np.bincount(targets, minlength=len(sums))[:-1].nonzero()[0])


def _ranks(destinations: Addresses, protects: Protects | None) -> Keys:
    """The order in which they are dealt rows: the protected ones first, and otherwise by key."""
    ranks: Keys = address_keys(destinations) >> np.uint64(1)
    return ranks | (~protects(destinations)).astype(np.uint64) << np.uint64(63) if protects else ranks


def _weights(rows: Rows) -> NDArray[np.float64]:
    record_packets, _, packets, octets, _ = layout.counts(rows).T
    _, sampling = layout.unpack_timing(rows)
    weights = np.maximum(packets, octets / _BYTES_OF_A_PACKET)
    may_be_heavy = (weights >= _LEAST_HEAVY_PACKETS) & (record_packets >= _LEAST_HEAVY_SAMPLES * sampling)
    return np.where(may_be_heavy, weights, 0.0)


def _scales(rows: Rows, shedding: Shedding, is_whole: NDArray[np.bool_]) -> NDArray[np.float64]:
    """A destination's light pairs are those up to some key, and so that key's share of all that it had."""
    destinations = address_keys(rows[:, DST])
    _, is_trimmed = find(address_keys(shedding.remainders[:, DST]), destinations)
    light = ((is_trimmed | ~is_whole) & (_weights(rows) <= shedding.heavy_above)).nonzero()[0]
    scales = np.ones(len(rows))
    if not len(light):
        return scales
    keys = combine(address_keys(rows[light, SRC]), destinations[light])
    begins = run_starts(destinations[light])
    hosts, last_keys = begins.cumsum() - 1, keys[np.append(begins[1:], True)].astype(np.float64)
    pairs = np.bincount(hosts, run_starts(keys))
    # Beyond the uniform sample, the last pair only shows where the others end.
    others = pairs - (last_keys > shedding.last_sampled)
    estimates = others * 2.0**64 / np.maximum(last_keys, shedding.last_sampled + 1.0)
    scales[light] = np.maximum(estimates / pairs, 1)[hosts]
    return scales


def _added_up(remainders: Rows) -> Rows:
    keys = address_keys(remainders[:, DST])
    return layout.add_up([remainders], *group(keys, keys, *remainders[:, DST].T))


def _nth_smallest(values: Keys, n: int) -> int:
    return int(np.partition(values, n - 1)[n - 1]) if len(values) >= n else LAST_KEY


def _first_left_out(weights: NDArray[np.float64], room: int) -> float:
    """The greatest weight for which there is no room."""
    weights = weights[weights > 0]
    return float(np.partition(weights, -room - 1)[-room - 1]) if len(weights) > room else 0.0
