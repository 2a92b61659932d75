"""What one input partition hands to the assembler: a block of its records, split by step."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.records import Flows
from ctd_worker.steps.slab import Slab, merge, shard, split_steps
from ctd_worker.stored import Part

BLOCK_RECORDS = 8192
"""Messages in a full block. Blocks are cut by count, so a backlog is cut alike on every reading."""

Times = NDArray[np.float64]


class StoredParcel(Part, tag=3, frozen=True):
    partition: int
    parts: list[Any]
    times: Times
    waited: float
    sealed_at: float
    promised: float
    quiet_until: float
    delayed: list[Any]


@dataclass(frozen=True, slots=True)
class Parcel:
    """A block of one partition's records or, with none, word that the partition is still there."""

    partition: int
    parts: list[Slab] = field(default_factory=list)
    times: Times = field(default_factory=lambda: np.empty(0))
    """Each record's time in whole seconds, in arrival order. It covers all shards of the block."""
    waited: float = 0.0
    """Seconds for which the partition has been seen at its end since its last parcel."""
    sealed_at: float = 0.0
    """The reader's wall clock in epoch seconds; 0 for a file."""
    promised: float = -math.inf
    """The partition's later records will not be in steps before the one that holds this time."""
    quiet_until: float = -math.inf
    """The time up to which no more records are expected."""
    gone: bool = False
    """With no records: the partition no longer exists. Such a parcel is never stored."""
    delayed: list[Slab] = field(default_factory=list)
    """The parts of tardy feeds. They lie ahead on purpose, so `times` has stand-ins for their records."""

    @classmethod
    def of(
        cls,
        partition: int,
        flows: Flows,
        step: float,
        waited: float = 0.0,
        sealed_at: float = 0.0,
        stand_ins: Times | None = None,
    ) -> Self:
        """Pack dated records for steps of `step` seconds. `stand_ins` is NaN but for those of tardy feeds."""
        if stand_ins is None or (prompt := np.isnan(stand_ins)).all():
            return cls(partition, split_steps(flows, step), np.floor(flows.ts), waited, sealed_at)
        parts, delayed = (split_steps(flows.take(rows), step) for rows in (prompt, ~prompt))
        times = np.floor(np.where(prompt, flows.ts, stand_ins))
        return cls(partition, parts, times, waited, sealed_at, delayed=delayed)

    def shards(self, count: int, max_pairs: int) -> list[Self]:
        """Pre-aggregate, and split by destination. Empty parts stay, so that all shards keep one time."""
        parts, delayed = (_divide(slabs, count, max_pairs) for slabs in (self.parts, self.delayed))
        return [replace(self, parts=parts[number], delayed=delayed[number]) for number in range(count)]

    def to_state(self) -> StoredParcel:
        return StoredParcel(
            self.partition,
            [part.to_state() for part in self.parts],
            self.times,
            self.waited,
            self.sealed_at,
            self.promised,
            self.quiet_until,
            [part.to_state() for part in self.delayed],
        )

    @classmethod
    def from_state(cls, state: StoredParcel) -> Self:
        parts = [Slab.from_state(part) for part in state.parts]
        return cls(
            state.partition,
            parts,
            state.times,
            state.waited,
            state.sealed_at,
            state.promised,
            state.quiet_until,
            delayed=[Slab.from_state(part) for part in state.delayed],
        )


def _divide(slabs: list[Slab], count: int, max_pairs: int) -> list[list[Slab]]:
    """For each shard, its piece of every slab."""
    split = [[merge([piece], max_pairs) for piece in shard(slab, count)] for slab in slabs]
    return [[pieces[number] for pieces in split] for number in range(count)]
