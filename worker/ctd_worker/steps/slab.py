"""One step's traffic as a sparse source × destination slab."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.records import Addresses, Flows
from ctd_worker.steps.census import Census, ExporterCount, add_censuses, take_census
from ctd_worker.steps.keys import address_keys, combine, find, prefixes, run_starts
from ctd_worker.steps.pairing import LAST_KEY, Pairing, population
from ctd_worker.steps.paths import NO_BRANCHES, Branches, add_branches, add_names
from ctd_worker.steps.rows import (
    DST,
    SRC,
    WIDTH,
    Rows,
    counts,
    from_version_1,
    from_version_2,
    pack,
    take,
    widened,
)
from ctd_worker.stored import Part, read_part, version_of

_NO_ROWS = np.empty((0, WIDTH), np.uint64)
_MIGRATIONS = {1: from_version_1, 2: from_version_2}


class StoredSlab(Part, frozen=True, tag=3):
    """Earlier versions have no exporters and narrower rows, without details."""

    step: int
    records: int
    rows: Rows
    shed: int
    remainders: Rows
    last_whole: int
    exporters: tuple[tuple[int, ExporterCount], ...] = ()
    branches: Branches = NO_BRANCHES
    interface_names: tuple[tuple[int, str], ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Slab:
    """The records that ended in one step.

    After `merge` there is one row for each pair and kind, ordered by the destination's key and then the
    pair's.
    """

    step: int
    """floor(ts / step_seconds)."""
    records: int
    rows: Rows
    shed: int = 0
    """Pairs that were dropped; an estimate, since counting them would take remembering them."""
    remainders: Rows = field(default_factory=lambda: _NO_ROWS)
    """The dropped rows, added up by destination."""
    last_whole: int = LAST_KEY
    """Destinations with a greater key have no remainder: their rows are only a sample."""
    exporters: Census = field(default_factory=dict)
    """Of all the step's records: those that were shed too, and in a shard those of the other shards."""
    branches: Branches = NO_BRANCHES
    """The paths of the rows that are marked as split."""
    interface_names: Mapping[int, str] = field(default_factory=dict)
    """For the keys of the interfaces that have a name in place of an index."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def src(self) -> Addresses:
        return self.rows[:, SRC]

    @property
    def dst(self) -> Addresses:
        return self.rows[:, DST]

    @property
    def packets(self) -> NDArray[np.float64]:
        """Of whole records, however long they lasted; `bytes` likewise."""
        return counts(self.rows)[:, 0]

    @property
    def bytes(self) -> NDArray[np.float64]:
        return counts(self.rows)[:, 1]

    def to_state(self) -> StoredSlab:
        return StoredSlab(
            self.step,
            self.records,
            self.rows.T,
            self.shed,
            self.remainders.T,
            self.last_whole,
            tuple(self.exporters.items()),
            self.branches,
            tuple(self.interface_names.items()),
        )

    @classmethod
    def from_state(cls, state: object) -> Self:
        """Takes any version. Raises UserError if a field is missing."""
        migrate = _MIGRATIONS.get(version_of(state), widened)
        if migrate is not widened and isinstance(state, dict):
            state = {key: value for key, value in state.items() if key != "version"}
        stored = read_part(StoredSlab, state, "slab")
        rows, remainders = migrate(stored.rows.T), migrate(stored.remainders.T)
        return cls(
            stored.step,
            stored.records,
            rows,
            stored.shed,
            remainders,
            stored.last_whole,
            dict(stored.exporters),
            stored.branches,
            dict(stored.interface_names),
        )


def split_steps(flows: Flows, step_seconds: float) -> list[Slab]:
    """Unmerged parts in ascending step. Every `ts` must be finite."""
    if not len(flows):
        return []
    steps = np.floor(flows.ts / step_seconds)
    if (steps[1:] < steps[:-1]).any():
        order = steps.argsort(kind="stable")
        steps, flows = steps[order], flows.take(order)
    rows = pack(flows, steps, step_seconds)
    bounds = [*run_starts(steps).nonzero()[0].tolist(), len(rows)]
    return [
        Slab(
            int(steps[start]),
            end - start,
            # A copy, so that one waiting part does not keep its whole batch in memory.
            rows[start:end].copy("F") if end - start < len(rows) else rows,
            exporters=take_census(flows, slice(start, end)),
            interface_names=flows.interface_names,
        )
        for start, end in pairwise(bounds)
    ]


def merge(parts: Sequence[Slab], max_pairs: int) -> Slab:
    """Add up parts of one step, keeping at most `max_pairs` pairs.

    The result is the same, bit for bit, however the records were ordered, batched and merged before.
    """
    slab = _merge_rows(parts, max_pairs)
    return replace(
        slab,
        exporters=add_censuses([part.exporters for part in parts]),
        branches=add_branches(slab.rows, [part.rows for part in parts], [part.branches for part in parts]),
        interface_names=add_names([part.interface_names for part in parts]),
    )


def _merge_rows(parts: Sequence[Slab], max_pairs: int) -> Slab:
    step, records = parts[0].step, sum(part.records for part in parts)
    pairing = Pairing([part.rows for part in parts])
    if len(pairing) <= max_pairs and not any(part.shed for part in parts):
        return Slab(step, records, pairing.add_up())
    room = max_pairs // 2
    kept, pairs = pairing.sample(room)
    rows = pairing.add_up(kept)
    last_whole = min(pairing.last_whole(room), *(part.last_whole for part in parts))
    remainders = pairing.remainders(kept, [part.remainders for part in parts], last_whole)
    # Only shards of a slab that had already shed are smaller than the room.
    shed = max(pairs - len(rows), 1) if len(pairing) >= room else sum(part.shed for part in parts)
    return Slab(step, records, rows, shed, remainders, last_whole)


def shard(slab: Slab, count: int) -> list[Slab]:
    """Divide a slab by destination /24 or /48. Shards may be empty.

    Records are shared out in proportion to rows, which is exact until the slab is merged.
    """
    if count == 1:
        return [slab]
    owner, remainder_owner = (
        address_keys(prefixes(rows[:, DST])) % count for rows in (slab.rows, slab.remainders)
    )
    shards, before = [], 0
    for index in range(count):
        rows = take(slab.rows, (owner == index).nonzero()[0])
        records, shed = (
            total * (before + len(rows)) // max(len(slab), 1) - total * before // max(len(slab), 1)
            for total in (slab.records, slab.shed)
        )
        remainders = slab.remainders[remainder_owner == index]
        shed = max(shed, len(remainders), int(slab.last_whole != LAST_KEY))
        shards.append(
            replace(
                slab,
                records=records,
                rows=rows,
                shed=shed,
                remainders=remainders,
                branches=slab.branches.of(rows),
            )
        )
        before += len(rows)
    return shards


def estimate_totals(slab: Slab) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """What each destination of a merged slab had before shedding, in the slab's order.

    Returns the number of sources, shape (d,), and the sums of `rows.counts`, shape (d, 5).
    """
    starts = run_starts(*slab.dst.T).nonzero()[0]
    sources = np.add.reduceat(run_starts(*slab.dst.T, *slab.src.T), starts, dtype=np.float64)
    totals = np.add.reduceat(counts(slab.rows), starts)
    if not slab.shed:
        return sources, totals
    keys = address_keys(slab.dst[starts])
    last_pairs = combine(address_keys(slab.src[np.append(starts[1:], len(slab)) - 1]), keys)
    estimates = np.maximum(sources, population(sources, last_pairs))
    sampled = keys > slab.last_whole
    totals[sampled] *= (estimates / sources)[sampled, None]
    places, trimmed = find(address_keys(slab.remainders[:, DST]), keys)
    totals[trimmed] += counts(slab.remainders)[places[trimmed]]
    return np.where(sampled | trimmed, estimates, sources), totals
