"""One step's traffic as a sparse source × destination slab."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.records import Addresses, Flows
from ctd_worker.steps.census import Census, ExporterCount, add_censuses, take_census
from ctd_worker.steps.keys import address_keys, prefixes, run_starts
from ctd_worker.steps.pairing import add_up_pairs
from ctd_worker.steps.paths import NO_BRANCHES, Branches, add_branches, add_names
from ctd_worker.steps.rows import (
    DST,
    SRC,
    Rows,
    counts,
    from_version_1,
    from_version_2,
    pack,
    take,
    widened,
)
from ctd_worker.steps.shedding import NOTHING_SHED, Protects, Shedding, counts_before, shed
from ctd_worker.stored import Part, read_part, version_of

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
    last_sampled: int | None = None
    heavy_above: float = 0.0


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
    shedding: Shedding = NOTHING_SHED
    exporters: Census = field(default_factory=dict)
    """Of all the step's records: those that were shed too, and in a shard those of the other shards."""
    branches: Branches = NO_BRANCHES
    """The paths of the rows that are marked as split."""
    interface_names: Mapping[int, str] = field(default_factory=dict)
    """For the keys of the interfaces that have a name in place of an index."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shed(self) -> int:
        """About how many pairs were dropped."""
        return self.shedding.pairs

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
            self.shedding.remainders.T,
            self.shedding.last_whole,
            tuple(self.exporters.items()),
            self.branches,
            tuple(self.interface_names.items()),
            self.shedding.last_sampled,
            self.shedding.heavy_above,
        )

    @classmethod
    def from_state(cls, state: object) -> Self:
        """Takes any version. Raises UserError if a field is missing."""
        migrate = _MIGRATIONS.get(version_of(state), widened)
        if migrate is not widened and isinstance(state, dict):
            state = {key: value for key, value in state.items() if key != "version"}
        stored = read_part(StoredSlab, state, "slab")
        rows, remainders = migrate(stored.rows.T), migrate(stored.remainders.T)
        if not stored.shed:
            shedding = NOTHING_SHED
        elif stored.last_sampled is None:
            shedding = Shedding.of_an_older_slab(len(rows), stored.shed, remainders, stored.last_whole)
        else:
            shedding = Shedding(
                stored.shed, remainders, stored.last_whole, stored.last_sampled, stored.heavy_above
            )
        return cls(
            stored.step,
            stored.records,
            rows,
            shedding,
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


def merge(parts: Sequence[Slab], max_pairs: int, protects: Protects | None = None) -> Slab:
    """Add up parts of one step, keeping at most `max_pairs` pairs.

    The result is the same, bit for bit, however the records were ordered, batched and merged before.
    `shedding.py` explains the one exception, and `protects`.
    """
    rows_of_parts = [part.rows for part in parts]
    rows, shedding = add_up_pairs(rows_of_parts), NOTHING_SHED
    if len(rows) > max_pairs or any(part.shed for part in parts):
        rows, shedding = shed(rows, [part.shedding for part in parts], max_pairs, protects)
    return Slab(
        parts[0].step,
        sum(part.records for part in parts),
        rows,
        shedding,
        exporters=add_censuses([part.exporters for part in parts]),
        branches=add_branches(rows, rows_of_parts, [part.branches for part in parts]),
        interface_names=add_names([part.interface_names for part in parts]),
    )


def shard(slab: Slab, count: int) -> list[Slab]:
    """Divide a slab by destination /24 or /48. Shards may be empty.

    Records are shared out in proportion to rows, which is exact until the slab is merged.
    """
    if count == 1:
        return [slab]
    remainders = slab.shedding.remainders
    owner, remainder_owner = (
        address_keys(prefixes(rows[:, DST])) % count for rows in (slab.rows, remainders)
    )
    shards, before = [], 0
    for index in range(count):
        rows, whole = take(slab.rows, (owner == index).nonzero()[0]), max(len(slab), 1)
        records = slab.records * (before + len(rows)) // whole - slab.records * before // whole
        # The merge that follows estimates anew how many pairs this shard has lost.
        shedding = replace(slab.shedding, remainders=remainders[remainder_owner == index])
        shards.append(
            replace(slab, records=records, rows=rows, shedding=shedding, branches=slab.branches.of(rows))
        )
        before += len(rows)
    return shards


def estimate_totals(slab: Slab) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """What each destination of a merged slab had before shedding, in the slab's order.

    Returns the number of sources, shape (d,), and the sums of `rows.counts`, shape (d, 5).
    """
    starts = run_starts(*slab.dst.T).nonzero()[0]
    pairs = run_starts(*slab.dst.T, *slab.src.T) * (slab.shedding.scales if slab.shed else 1.0)
    return np.add.reduceat(pairs, starts), np.add.reduceat(counts_before(slab.rows, slab.shedding), starts)
