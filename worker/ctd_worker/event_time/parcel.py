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


class StoredParcel(Part, tag=2, frozen=True):
    partition: int
    parts: list[Any]
    times: Times
    waited: float
    sealed_at: float
    promised: float
    quiet_until: float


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
    """With no records: the time up to which none is expected any more."""
    gone: bool = False
    """With no records: the partition no longer exists. Such a parcel is never stored."""

    @classmethod
    def of(
        cls, partition: int, flows: Flows, step: float, waited: float = 0.0, sealed_at: float = 0.0
    ) -> Self:
        """Pack dated records for steps of `step` seconds."""
        parts = split_steps(flows, step) if len(flows) else []
        return cls(partition, parts, np.floor(flows.ts), waited, sealed_at)

    def shards(self, count: int, max_pairs: int) -> list[Self]:
        """Pre-aggregate, and split by destination. Empty parts stay, so that all shards keep one time."""
        split = [[merge([piece], max_pairs) for piece in shard(part, count)] for part in self.parts]
        return [replace(self, parts=[pieces[number] for pieces in split]) for number in range(count)]

    def to_state(self) -> StoredParcel:
        parts = [part.to_state() for part in self.parts]
        return StoredParcel(
            self.partition, parts, self.times, self.waited, self.sealed_at, self.promised, self.quiet_until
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
        )
