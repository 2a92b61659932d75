"""A batch of sparse fibers, and the way from a tensor to its fibers and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ctd_worker.ctd.arguments import whole_number
from ctd_worker.ctd.arrays import Floats, Ints, Positions, Sparse, State, gather_runs, offsets, run_starts

_SMALLEST, _LARGEST = 1e-70, 1e70  # CCᵀ holds sums of fourth powers, which must fit float64


@dataclass(frozen=True, eq=False)
class Fibers:
    """Columns in compressed form. Their cost follows the non-zeros, however large the indices are.

    The constructor trusts its arrays, which must not change afterwards. `unfold` checks its input.
    """

    indptr: Ints
    """(n + 1,): fiber j owns the entries from indptr[j] up to indptr[j + 1]."""
    rows: Ints
    """(non-zeros,): any non-negative keys, distinct within a fiber, in any order."""
    values: Floats
    """(non-zeros,)"""
    labels: Ints
    """(n, m): what names each fiber. In a tensor, its indices along the other modes."""

    @classmethod
    def unfold(cls, tensor: Sparse, mode: int = 0) -> Self:
        """The non-empty fibers along one mode of a sparse or dense array. Repeated entries add up."""
        tensor, mode = as_tensor(tensor), whole_number("mode", mode)
        if mode >= tensor.ndim:
            raise ValueError(f"mode must be from 0 to {tensor.ndim - 1} for this tensor, not {mode}")
        axes = (mode, *range(mode), *range(mode + 1, tensor.ndim))
        # numpy sorts keys of up to 16 bits by radix, several times faster.
        order = np.lexsort(
            [tensor.coords[axis].astype(np.min_scalar_type(tensor.shape[axis])) for axis in axes]
        )
        cells = np.array([tensor.coords[axis] for axis in axes], np.int64).take(order, axis=1)
        firsts = run_starts(cells).nonzero()[0]
        values = np.add.reduceat(tensor.data[order], firsts, dtype=np.float64)
        cells, values = cells.take(firsts[values != 0], axis=1), values[values != 0]
        if len(values) and not _SMALLEST <= np.abs(values).max() <= _LARGEST:
            raise ValueError(f"the largest value must be between {_SMALLEST} and {_LARGEST}, and none NaN")
        starts = run_starts(cells[1:]).nonzero()[0]
        return cls(np.concatenate([starts, [len(values)]]), cells[0].copy(), values, cells[1:].T[starts])

    @classmethod
    def of_csr(cls, matrix: Sparse, labels: Ints) -> Self:
        """The rows of a CSR array, without a copy."""
        return cls(
            np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data, labels
        )

    def to_dense(self, height: int) -> Floats:
        """(n, height): one fiber in each row."""
        dense = np.zeros((len(self), height))
        dense[self.owners, self.rows] = self.values
        return dense

    def fold(self, shape: tuple[int, ...], mode: int) -> Sparse:
        """The COO array of which these are the fibers along `mode`."""
        coords = list(self.labels[self.owners].T)
        coords.insert(mode, self.rows)
        return sparse.coo_array((self.values, tuple(coords)), shape=shape)

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @cached_property
    def lengths(self) -> Ints:
        """(n,): the entries in each fiber."""
        return self.indptr[1:] - self.indptr[:-1]

    @cached_property
    def owners(self) -> Ints:
        """(non-zeros,): the fiber to which each entry belongs."""
        return np.arange(len(self)).repeat(self.lengths)

    @cached_property
    def squared_norms(self) -> Floats:
        """(n,)"""
        return np.bincount(self.owners, self.values**2, len(self)).astype(np.float64, copy=False)

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.rows.nbytes + self.values.nbytes + self.labels.nbytes

    def take(self, positions: Positions) -> "Fibers":
        """The fibers at these positions, in this order."""
        chosen = np.asarray(positions, np.int64)
        entries, lengths = gather_runs(self.indptr, chosen)
        return Fibers(offsets(lengths), self.rows[entries], self.values[entries], self.labels[chosen])

    def heaviest(self, count: int) -> Ints:
        """Positions of the fibers of greatest norm, heaviest first. Of equals, the earlier wins."""
        norms = self.squared_norms
        if not 0 < count < len(self):
            return np.argsort(-norms, kind="stable")[:count]
        heavy = np.flatnonzero(norms >= np.partition(norms, -count)[-count])
        return heavy[np.argsort(-norms[heavy], kind="stable")[:count]]

    def to_state(self) -> State:
        return {"indptr": self.indptr, "rows": self.rows, "values": self.values, "labels": self.labels}


def as_tensor(tensor: Sparse) -> Sparse:
    """Any sparse or dense real array as a COO array."""
    if not isinstance(tensor, sparse.coo_array):
        if not sparse.issparse(tensor):
            tensor = np.asarray(tensor)
            if not tensor.ndim or tensor.dtype.kind not in "biufc":
                raise ValueError("the tensor must be an array of numbers")
        tensor = sparse.coo_array(tensor)
    if tensor.dtype.kind == "c":
        raise ValueError("the tensor must be real, not complex")
    return tensor
