"""The three factors, and the paper's two measures of them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ctd_worker.ctd.arrays import Floats, Ints, Sparse, locate, offsets, run_starts
from ctd_worker.ctd.basis import Basis
from ctd_worker.ctd.fibers import Fibers, as_tensor

_SHORTCUT_LEAST = 1e-8  # times the condition of R: from this error on, the short cut has 7 true digits
_PIECE = 2**18  # the most numbers in one temporary array


class Decomposition:
    """X ≈ C ×ₘ RU, with k fibers in R. Made by `ctd_s` and `DynamicCTD.decomposition`."""

    def __init__(self, basis: Basis, core: Fibers, shape: tuple[int, ...], mode: int) -> None:
        self._basis = basis
        self._core = core
        self.shape = shape
        """The shape of X."""
        self.mode = mode
        self.U: Floats = basis.U
        """(k, k): (RᵀR)⁻¹."""
        self.indices: Ints = basis.labels.reshape(len(basis), len(shape) - 1)
        """(k, order − 1): where each column of R lies along the other modes of X, time last."""

    @cached_property
    def R(self) -> Sparse:
        """A CSC array of shape (shape[mode], k), whose columns are fibers of X."""
        columns = self._basis.columns
        shape = (self.shape[self.mode], len(columns))
        return sparse.csc_array((columns.values, columns.rows, columns.indptr), shape=shape)

    @cached_property
    def C(self) -> Sparse:
        """A COO array shaped like X, but with k along `mode`."""
        shape = (*self.shape[: self.mode], len(self.U), *self.shape[self.mode + 1 :])
        return self._core.fold(shape, self.mode)

    def relative_error(self, tensor: Sparse) -> float:
        """‖C ×ₘ RU − X‖² / ‖X‖², squared as in the paper; 0 for a tensor of zeros.

        All of `tensor` counts. Where a bound has left a fiber out of C, its approximation is 0.
        """
        fibers = self._unfold(tensor)
        total = float(fibers.squared_norms.sum())
        if not total:
            return 0.0
        error = 1.0 - self._explained(fibers) / total
        if error >= _SHORTCUT_LEAST * self._basis._inverse.condition:
            return error
        return self._squared_error(fibers) / total

    def _explained(self, fibers: Fibers) -> float:
        """‖X‖² less the squared error, by a short cut in which rounding grows with the condition of R.

        With P = RᵀX and URᵀRU = U, it is trace(U (2P − C) Cᵀ).
        """
        core, products = _align((self._core, len(self.U)), (self._basis.products(fibers), len(self.U)))
        return float(np.vdot(self.U, ((2 * products - core).T @ core).toarray()))

    def _squared_error(self, fibers: Fibers) -> float:
        """The sum of the squares of RUC − X, multiplied out in pieces over the rows that R touches."""
        rows, columns = self._basis.rows, self._basis.columns
        R = sparse.csc_array(
            (columns.values, rows.searchsorted(columns.rows), columns.indptr), shape=(len(rows), len(columns))
        )
        places, found = locate(rows, fibers.rows)
        touched = Fibers(offsets(found)[fibers.indptr], places[found], fibers.values[found], fibers.labels)
        core, X = _align((self._core, len(self.U)), (touched, len(rows)))
        error = float((fibers.values[~found] ** 2).sum())
        filled = np.flatnonzero(np.diff(core.indptr) + np.diff(X.indptr))
        size = _PIECE // (len(rows) + 1) + 1
        for start in range(0, len(filled), size):
            piece = filled[start : start + size]
            error += float(((R @ (core[piece] @ self.U.T).T - X[piece].T) ** 2).sum())
        return error

    def memory_usage(self, tensor: Sparse) -> float:
        """(nnz(C) + nnz(U) + nnz(R)) / nnz(X); 0 for a tensor of zeros."""
        entries = len(self._unfold(tensor).values)
        return (len(self._core.values) + sum(self._basis.nonzeros.values())) / entries if entries else 0.0

    def _unfold(self, tensor: Sparse) -> Fibers:
        tensor = as_tensor(tensor)
        if tensor.ndim != len(self.shape):
            raise ValueError(f"the tensor has {tensor.ndim} modes, the decomposition {len(self.shape)}")
        return Fibers.unfold(tensor, self.mode)


def _align(*batches: tuple[Fibers, int]) -> list[Sparse]:
    """Batches, each with its height, as CSR arrays in which fibers with one label have the same row."""
    labels = np.concatenate([fibers.labels for fibers, _ in batches])
    rows = np.zeros(len(labels), np.int64)
    if labels.size:
        order = np.lexsort(labels.T)
        rows[order] = run_starts(labels[order].T).cumsum() - 1
    firsts = np.cumsum([0, *(len(fibers) for fibers, _ in batches)])
    return [
        sparse.csr_array(
            (fibers.values, (rows[first + fibers.owners], fibers.rows)), shape=(len(labels), height)
        )
        for (fibers, height), first in zip(batches, firsts, strict=False)
    ]
