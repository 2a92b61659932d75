"""The core tensor C of a stream, kept as one block per update so that it is never copied."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ctd_worker.ctd.arrays import Floats, Ints, Sparse, State, locate, offsets
from ctd_worker.ctd.fibers import Fibers


@dataclass(frozen=True, eq=False)
class CoreBlock:
    """What one update adds to C: the right column and the lower left of line 18 of Algorithm 2."""

    products: Fibers
    """RᵀΔX, with R as the update left it."""
    ids: Ints
    """The columns of that R."""
    carry: Floats
    """(ΔRᵀR)U, with the earlier R and U. Times the earlier C, it gives the new fibers' rows there."""
    earlier_ids: Ints
    """The columns of the earlier R."""

    @cached_property
    def nonzeros(self) -> int:
        return len(self.products.values) + int(np.count_nonzero(self.carry))

    @property
    def nbytes(self) -> int:
        return self.products.nbytes + self.carry.nbytes


class Core:
    """The blocks of the latest `window` updates, with running totals of what they store."""

    def __init__(self, window: int | None) -> None:
        self._window = window
        self._blocks: deque[CoreBlock] = deque()
        self.nonzeros = 0
        self.nbytes = 0

    def append(self, block: CoreBlock) -> None:
        self._blocks.append(block)
        self.nonzeros += block.nonzeros
        self.nbytes += block.nbytes
        if self._window is not None and len(self._blocks) > self._window:
            expired = self._blocks.popleft()
            self.nonzeros -= expired.nonzeros
            self.nbytes -= expired.nbytes

    def read(self, ids: Ints, label_width: int) -> Fibers:
        """The fibers of C, with a row for each of the columns of R that `ids` names.

        Going back in time, `mixing` says how each of those rows is made from the rows of a block.
        It takes up the carries one by one: the paper's product, still from left to right.
        """
        mixing = sparse.eye_array(len(ids), format="csr")
        parts = [sparse.csr_array((0, len(ids)))]
        labels = [np.empty((0, label_width), np.int64)]
        for block in reversed(self._blocks):
            if not np.array_equal(ids, block.ids):
                mixing, ids = mixing @ _selection(ids, block.ids), block.ids
            stored = block.products
            shape = (len(stored), len(ids))
            parts.append(
                sparse.csr_array((stored.values, stored.rows, stored.indptr), shape=shape) @ mixing.T
            )
            labels.append(stored.labels)
            if len(block.carry):
                survivors = _selection(ids[: -len(block.carry)], block.earlier_ids)
                mixing = mixing @ sparse.vstack([survivors, sparse.csr_array(block.carry)], format="csr")
                ids = block.earlier_ids
        return Fibers.of_csr(sparse.vstack(parts, format="csr"), np.concatenate(labels))

    def to_state(self) -> list[State]:
        return [
            {
                "products": block.products.to_state(),
                "ids": block.ids,
                "carry": block.carry,
                "earlier_ids": block.earlier_ids,
            }
            for block in self._blocks
        ]

    def restore(self, state: list[State]) -> None:
        for block in state:
            self.append(CoreBlock(**{**block, "products": Fibers(**block["products"])}))


def _selection(ids: Ints, among: Ints) -> Sparse:
    """The 0-1 matrix that pairs each of `ids` with its place in `among`, if it has one."""
    places, found = locate(among, ids)
    return sparse.csr_array(
        (np.ones(found.sum()), places[found], offsets(found)), shape=(len(ids), len(among))
    )
