"""The factors R and U, which CTD-S and CTD-D grow in the same way."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from ctd_worker.ctd.arguments import positions_among, reading_state, real_number
from ctd_worker.ctd.arrays import Floats, Ints, Mask, Positions, State
from ctd_worker.ctd.bounds import UNBOUNDED, Bounds
from ctd_worker.ctd.fibers import Fibers
from ctd_worker.ctd.inverse import GramInverse
from ctd_worker.ctd.matrix import RowMatrix
from ctd_worker.ctd.projection import Projection

DEFAULT_EPSILON = 1e-6

_BATCH = 64  # fibers tried in one pass over R and U


@dataclass(frozen=True, eq=False)
class Offer:
    """The outcome of `Basis.offer`."""

    admitted: Ints
    """Positions of the offered fibers that are now the last columns of R, ascending."""
    coefficients: Floats
    """(admitted, earlier k): URᵀx for each of them, with R and U as they were before the offer."""


class Basis:
    """Linearly independent fibers R, in order of admission, and U = (RᵀR)⁻¹.

    A fiber x is admitted if ‖x − RURᵀx‖ > ε‖x‖. Where float64 could not hold the U that results, x is
    refused if its residual is under 1%, and otherwise replaces a column that it makes redundant.

    Under a cap, a column's usefulness is the squared error that the offered fibers would have had without
    it, fading by `Bounds.half_life`.

    Memory is O(nnz(R) + k²). Trying a fiber costs O(k²), and a call that changes R O(nnz(R)) more, or
    O(k³) where nearly dependent columns make it rebuild U.
    """

    def __init__(self, epsilon: float = DEFAULT_EPSILON, bounds: Bounds = UNBOUNDED) -> None:
        if not 0 <= real_number("epsilon", epsilon) < 1:
            raise ValueError(f"epsilon must be at least 0 and below 1, not {epsilon}")
        if not isinstance(bounds, Bounds):
            raise ValueError(f"bounds must be a Bounds, not {bounds!r}")
        self.epsilon = float(epsilon)
        self.bounds = bounds
        self.labels: Ints = np.empty((0, 0), np.int64)
        """(k, m): the label under which each column was offered."""
        self.ids: Ints = np.empty(0, np.int64)
        """(k,): an ascending serial number for each column, never used again."""
        self.evictions = 0
        self._matrix = RowMatrix(self.ids, self.ids, np.empty(0), 0)
        self._inverse = GramInverse()
        self._usefulness: Floats = np.empty(0)
        self._next_id = 0

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def U(self) -> Floats:
        """(k, k): a copy of (RᵀR)⁻¹."""
        return self._inverse.dense()

    @property
    def rows(self) -> Ints:
        """The rows in which R has an entry, ascending."""
        return self._matrix.keys

    @property
    def columns(self) -> Fibers:
        """R."""
        return self._matrix.to_fibers(self.labels)

    @property
    def nonzeros(self) -> dict[str, int]:
        return {"R": len(self._matrix.values), "U": self._inverse.nonzeros}

    @property
    def nbytes(self) -> dict[str, int]:
        return {"R": self._matrix.nbytes, "U": self._inverse.nbytes}

    def products(self, fibers: Fibers) -> Fibers:
        """Rᵀx for each fiber x, kept sparse: the fibers of C."""
        return self._matrix.products(_checked(fibers))

    def project(self, fibers: Fibers) -> Projection:
        return Projection(_checked(fibers), self._matrix, self._inverse)

    def credit(self, projection: Projection) -> None:
        """Count fibers that were projected onto the present R, but not offered, towards usefulness."""
        if projection.coefficients.shape[1] != len(self):
            raise ValueError(
                f"this projection is onto {projection.coefficients.shape[1]} columns, R has {len(self)}"
            )
        self._usefulness = (
            self._usefulness + (projection.coefficients**2).sum(axis=0) / self._inverse.diagonal()
        )

    def offer(self, fibers: Fibers) -> Offer:
        """Admit, in order, each fiber that R does not explain, and evict what then exceeds the bounds."""
        projection = self.project(fibers)
        if len(self) and fibers.labels.shape[1] != self.labels.shape[1]:
            raise ValueError(
                f"these fibers have {fibers.labels.shape[1]} indices, R's {self.labels.shape[1]}"
            )
        self._usefulness = self._usefulness * 0.5 ** (1 / self.bounds.half_life)
        self.credit(projection)
        # A squared residual well below zero means that rounding has swamped it, so it needs a closer look.
        hopeful = np.abs(projection._squared_residuals) > self.epsilon**2 * fibers.squared_norms
        if self.bounds.max_nonzeros is not None:
            hopeful &= fibers.lengths <= self.bounds.max_nonzeros
        candidates = hopeful.nonzero()[0][: 0 if self.bounds.max_fibers == 0 else None]
        if not len(candidates):
            return Offer(candidates, np.empty((0, len(self))))
        first_id, earlier_ids = self._next_id, self.ids
        while (start := self._next_id - first_id) < len(candidates):
            chosen = candidates[start : start + _BATCH]
            batch = fibers if len(chosen) == len(fibers) else fibers.take(chosen)
            changed = self.ids is not earlier_ids
            products = self.products(batch).to_dense(len(self)) if changed else projection.products[chosen]
            self._try_batch(batch, products, first_id)
        admitted = candidates[self.ids[self.ids >= first_id] - first_id]
        return Offer(admitted, projection.coefficients[admitted])

    def evict(self, positions: Positions) -> None:
        """Remove these columns of R, by a rank-one downdate of U for each."""
        if len(gone := positions_among("positions", positions, len(self))):
            kept = np.ones(len(self), bool)
            kept[gone] = False
            self._keep(kept, shed=True)

    def _try_batch(self, fibers: Fibers, products: Floats, first_id: int) -> None:
        """Try these fibers, or only the first few. Each one tried uses up a serial number."""
        offered = RowMatrix.of(fibers)
        among = offered.products(fibers).to_dense(len(fibers))
        deltas, obstacle = self._inverse.admit(products, among, self.epsilon)
        admitted = deltas.nonzero()[0]
        if len(admitted):
            if len(admitted) < len(fibers):
                chosen = np.zeros(len(fibers), bool)
                chosen[admitted] = True
                offered = offered.select(chosen)
            labels = fibers.labels.take(admitted, axis=0)
            self._matrix = self._matrix.join(offered)
            self.labels = np.concatenate([self.labels, labels]) if len(self) else labels
            self.ids = np.concatenate([self.ids, self._next_id + admitted])
            self._usefulness = np.concatenate([self._usefulness, deltas[admitted]])
        self._next_id += len(deltas)
        if obstacle is not None:
            self._keep(np.arange(len(self)) != obstacle, shed=self.bounds.caps_basis)
        if len(admitted) and (self.bounds.caps_basis or self._inverse.is_worn):
            self._keep(self._within_bounds(first_id), shed=self.bounds.caps_basis)

    def _within_bounds(self, first_id: int) -> Mask:
        """The columns that may stay. Those from `first_id` on have just been admitted."""
        kept = np.ones(len(self), bool)
        max_fibers, max_nonzeros = self.bounds.max_fibers, self.bounds.max_nonzeros
        if max_nonzeros is not None and len(self._matrix.values) > max_nonzeros:
            lengths = self._matrix.lengths
            best_first = np.argsort(self._usefulness / lengths, kind="stable")[::-1]
            kept[best_first] = lengths[best_first].cumsum() <= max_nonzeros
        if max_fibers is not None and len(self) > max_fibers:
            # Newcomers go last: they have had no chance to explain anything yet.
            worst_first = np.lexsort((self._usefulness, self.ids >= first_id, kept))
            kept[worst_first[: len(self) - max_fibers]] = False
        return kept

    def _keep(self, kept: Mask, *, shed: bool) -> None:
        """Evict the columns that are not marked, and repair U, which with `shed` may evict more."""
        if np.count_nonzero(kept) < len(kept):
            self._inverse.keep(kept)
        if self._inverse.is_worn and (rebuilt := self._inverse.repair(shed=shed)) is not None:
            kept[kept.nonzero()] = rebuilt
        if evicted := len(self) - int(np.count_nonzero(kept)):
            self.evictions += evicted
            self._matrix = self._matrix.select(kept)
            self.labels, self.ids, self._usefulness = (
                self.labels[kept],
                self.ids[kept],
                self._usefulness[kept],
            )

    def to_state(self) -> State:
        """Everything that `from_state` needs, as dicts, numbers and numpy arrays."""
        return {
            "epsilon": self.epsilon,
            "bounds": asdict(self.bounds),
            "R": self.columns.to_state(),
            "inverse": self._inverse.to_state(),
            "ids": self.ids,
            "usefulness": self._usefulness,
            "next_id": self._next_id,
            "evictions": self.evictions,
        }

    @classmethod
    def from_state(cls, state: State, **changes: Any) -> Self:
        """A basis that goes on bit for bit. `changes` replace arguments of the constructor."""
        with reading_state():
            basis = cls(**{"epsilon": state["epsilon"], "bounds": Bounds(**state["bounds"]), **changes})
            columns = Fibers(**state["R"])
            basis._matrix, basis.labels, basis.ids = RowMatrix.of(columns), columns.labels, state["ids"]
            basis._inverse = GramInverse.from_state(state["inverse"])
            basis._usefulness, basis._next_id = state["usefulness"], state["next_id"]
            basis.evictions = state["evictions"]
        # Under the same bounds this changes only a state of release 0.1.0, whose U may be unchecked.
        kept = basis._within_bounds(basis._next_id)
        basis._keep(kept, shed=not kept.all() or basis._inverse.is_overstrained)
        return basis


def _checked(fibers: Fibers) -> Fibers:
    if not isinstance(fibers, Fibers):
        raise ValueError(f"fibers must be Fibers, as from Fibers.unfold, not {type(fibers).__name__}")
    return fibers
