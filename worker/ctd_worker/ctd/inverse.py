"""U = (RᵀR)⁻¹, kept up while columns of R come and go.

Nearly dependent fibers make U inexact. The condition number of RᵀR, with R's columns scaled to norm 1, is
held to about 10¹², where URᵀR is within 10⁻³ of the identity for fibers of like size. If URᵀR drifts more
than 10⁻⁸ from the identity, U is derived again. Under a bound on R, and in `Basis.evict`, that also evicts
any column whose residual against the others is under 0.3% of its norm.
"""

from typing import Self

import numpy as np
from scipy.linalg import blas, lapack

from ctd_worker.ctd.arrays import Floats, Ints, Mask, State

_MAX_CONDITION = 1e12  # of the whole matrix; rounding puts even the best U 1e-16 times this from an inverse
_SHARE_OF_ROOM = 0.1  # see `_allowance`
_WORTH_EXCHANGING = 1e-4  # the squared relative residual from which a fiber is too novel to refuse
_WELL_CONDITIONED = 1e5  # up to here, one product with U solves a system to about 11 digits
_REFINEMENTS = 2  # of a solution beyond that; each gains about four digits
_LEAST_DELTA = 1e-280  # U holds its reciprocal
_LEAST_SHARE = 1e-3  # of a squared residual that may be left by the other fibers of its pass
_MAX_PROJECTIONS = 10
_CONVERGED = 1e-10  # each projection leaves about the square of its correction
_MAX_DRIFT = 1e-8  # of URᵀR from the identity, before U is rebuilt
_SHED_RESIDUAL = 1e-5  # the least squared relative residual of a column that a shedding repair keeps
_WEAR_BETWEEN_CHECKS = 100.0
_SMALL_WIDTH = 48  # up to which a whole product is quicker than looking for its zeros


class GramInverse:
    """G = RᵀR and its inverse U. Knowing G, no update has to look at R itself.

    Both live in square arrays with spare slots, in which U is zero. So an admission or an eviction is
    a rank-one update in place, and a batch of them is one pass over U. Callers see no slots: to them
    columns are numbered in order of admission.

    Three things keep U true. G is never allowed to become too ill-conditioned. When updates
    have let U drift, it is derived again from a Cholesky factor of G. And solutions are refined against G.
    """

    def __init__(self) -> None:
        self._gram = np.zeros((0, 0))
        self._inverse = np.zeros((0, 0))
        self._slots: Ints = np.empty(0, np.int64)
        self._wear = 0.0  # how much the updates since the last check may have magnified rounding errors

    @property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self._inverse != 0))

    @property
    def nbytes(self) -> int:
        return self._inverse.nbytes + self._gram.nbytes

    @property
    def condition(self) -> float:
        """The trace that U would have if R's columns had norm 1: their condition number, within a factor k.

        Each column adds its squared norm over its squared distance from the span of all the others.
        """
        return float(self._inverse.diagonal().dot(self._gram.diagonal()))

    @property
    def is_overstrained(self) -> bool:
        """Whether the columns are more nearly dependent than `admit` would usually let them become."""
        return not 0 <= self.condition <= _SHARE_OF_ROOM * _MAX_CONDITION

    @property
    def is_worn(self) -> bool:
        """Whether it is time for `repair`."""
        return self._wear >= _WEAR_BETWEEN_CHECKS

    def dense(self) -> Floats:
        return self._inverse[self._slots].take(self._slots, axis=1)

    def diagonal(self) -> Floats:
        return self._inverse.diagonal()[self._slots]

    def solve(self, products: Floats) -> Floats:
        """For each row p, the y for which Gy = p."""
        spread = np.zeros((len(products), len(self._inverse)))
        spread[:, self._slots] = products
        solutions = _times(spread, self._inverse)
        if self.condition > _WELL_CONDITIONED:
            # Even an exact U loses digits in a product, and CTD-D would carry that loss into C.
            for _ in range(_REFINEMENTS):
                solutions += _times(spread - _times(solutions, self._gram), self._inverse)
        return solutions.take(self._slots, axis=1)

    def admit(self, products: Floats, among: Floats, epsilon: float) -> tuple[Floats, int | None]:
        """Lines 6 to 15 of Algorithm 1 for fibers X, given XᵀR and XᵀX.

        Returns each fiber's δ, its squared residual, or 0 where it was not admitted; and None. But it
        stops before a novel fiber that U cannot hold, and then also returns the column that stands in
        its way. That one lies all but wholly in the span of this fiber and the other columns.
        """
        count = len(among)
        slots = self._free_slots(count)
        border = np.zeros((count, len(self._gram)))
        border[:, self._slots] = products
        border[:, slots] = among
        self._gram[slots] = border
        self._gram[:, slots] = border.T

        thresholds = np.maximum(epsilon**2 * among.diagonal(), _LEAST_DELTA).tolist()
        deltas: list[float] = []
        obstacle = None
        while (done := len(deltas)) < count and obstacle is None:
            more, obstacle = self._admit_some(slots[done:], thresholds[done:])
            deltas += more
        return np.array(deltas), obstacle

    def _admit_some(self, slots: Ints, thresholds: list[float]) -> tuple[list[float], int | None]:
        """Try slots in one pass over U, for as long as that is accurate. Returns as `admit` does."""
        mixtures, residual_gram = self._residuals(slots)
        floors = (_LEAST_SHARE * residual_gram.diagonal()).tolist()
        squared_norms = self._gram.diagonal().copy()
        condition, columns = self.condition, len(self._slots)
        deltas: list[float] = []
        obstructed = None
        for new, threshold in enumerate(thresholds):
            delta = residual_gram.item(new, new)
            if floors[new] > max(delta, threshold):
                break
            if delta <= threshold:
                deltas.append(0.0)
                continue
            growth = float(mixtures[new] ** 2 @ squared_norms) / delta
            if growth <= _allowance(condition, columns):
                deltas.append(delta)
                condition, columns = condition + growth, columns + 1
                self._wear += growth
                _eliminate(residual_gram, mixtures, new)
            elif delta >= _WORTH_EXCHANGING * squared_norms[slots[new]]:
                obstructed = mixtures[new]
                break
            else:
                deltas.append(0.0)
        if admitted := [new for new, delta in enumerate(deltas) if delta]:
            _add_outers(
                self._inverse, 1.0, mixtures.take(admitted, 0) / np.sqrt(deltas).take(admitted)[:, None]
            )
            self._slots = np.concatenate([self._slots, slots.take(admitted)])
        if obstructed is None:
            return deltas, None
        return deltas, int((obstructed**2 * squared_norms)[self._slots].argmax())

    def _residuals(self, slots: Ints) -> tuple[Floats, Floats]:
        """For each fiber the mixture of columns (−y, 1) that is its residual, and their inner products."""
        mixtures = np.zeros((len(slots), len(self._gram)))
        mixtures[np.arange(len(slots)), slots] = 1.0
        overlaps = self._gram[slots]
        # Projecting again changes nothing in exact arithmetic, but stops U's errors compounding.
        for repeat in range(_MAX_PROJECTIONS if overlaps[:, self._slots].any() else 0):
            correction = _times(overlaps, self._inverse)
            mixtures -= correction
            if repeat and np.abs(correction).max() <= _CONVERGED:
                break
            overlaps = _times(mixtures, self._gram)
        return mixtures, mixtures @ overlaps.T

    def keep(self, kept: Mask) -> None:
        """Take each column that is not marked out of U, by the downdate U − uuᵀ/uᵢ with u its row."""
        slots, self._slots = self._slots[~kept], self._slots[kept]
        rows = self._inverse[slots]
        pivots = rows.take(slots, axis=1)
        self._wear += float(np.abs(pivots.diagonal()) @ self._gram.diagonal()[slots])
        for gone in range(len(slots)):
            if pivots.item(gone, gone) <= 0:  # cancellation has ruined U, and `repair` will see that
                break
            _eliminate(pivots, rows, gone)
        else:
            _add_outers(self._inverse, -1.0, rows / np.sqrt(pivots.diagonal()[:, None]))
        self._inverse[slots] = self._inverse[:, slots] = 0.0

    def repair(self, *, shed: bool) -> Mask | None:
        """Rebuild U if it has drifted. With `shed`, nearly dependent columns are then dropped.

        Returns which columns are left after a rebuild, and None if there was none.
        """
        self._wear = 0.0
        probe = np.zeros(len(self._gram))
        probe[self._slots] = np.cos(np.arange(len(self._slots)) ** 2)  # no pattern for an error to hide in
        if np.abs(self._inverse @ (self._gram @ probe) - probe).max() <= _MAX_DRIFT:
            return None
        return self._rebuild(_SHED_RESIDUAL if shed else 0.0)

    def _rebuild(self, least_residual: float) -> Mask:
        """Derive U from a Cholesky factor of G, over the columns with this squared relative residual."""
        gram = self._gram[np.ix_(self._slots, self._slots)]
        norms = np.sqrt(gram.diagonal())
        factor, pivots, rank, _ = lapack.dpstrf(gram / np.outer(norms, norms), tol=least_residual)
        chosen = pivots[:rank] - 1
        root = lapack.dtrtri(np.triu(factor[:rank, :rank]))[0] / norms[chosen, None]
        self._inverse[:] = 0.0
        self._inverse[np.ix_(self._slots[chosen], self._slots[chosen])] = root @ root.T
        kept = np.zeros(len(self._slots), bool)
        kept[chosen] = True
        self._slots = self._slots[kept]
        return kept

    def _free_slots(self, count: int) -> Ints:
        missing = len(self._slots) + count - len(self._gram)
        if missing > 0:
            growth = (0, max(missing, len(self._gram) // 8))
            self._gram, self._inverse = np.pad(self._gram, growth), np.pad(self._inverse, growth)
        free = np.ones(len(self._gram), bool)
        free[self._slots] = False
        return free.nonzero()[0][:count]

    def to_state(self) -> State:
        return {"G": self._gram.copy(), "U": self._inverse.copy(), "slots": self._slots, "wear": self._wear}

    @classmethod
    def from_state(cls, state: State) -> Self:
        restored = cls()
        restored._gram, restored._inverse = state["G"].copy(), state["U"].copy()
        restored._slots, restored._wear = state["slots"], state["wear"]
        return restored


def _allowance(condition: float, columns: int) -> float:
    """By how much one more column may raise the condition of so many: only a part of the room that is left.

    If a few nearly dependent fibers could use up the room, useful ones would be refused ever after. The
    part shrinks with the number of columns, as the norm of G may grow with it.
    """
    return (_MAX_CONDITION - condition) * _SHARE_OF_ROOM / (columns + 1)


def _eliminate(gram: Floats, vectors: Floats, pivot: int) -> None:
    """Make the vectors after `pivot` orthogonal to it, where `gram` holds their inner products."""
    later = slice(pivot + 1, None)
    overlaps = gram[later, pivot]
    if np.count_nonzero(overlaps):
        shares = (overlaps / gram[pivot, pivot])[:, None]
        vectors[later] -= shares * vectors[pivot]
        gram[later, later] -= shares * overlaps


def _narrow_support(vectors: Floats) -> Ints | None:
    """The columns that are not all zero, if they are few, as they are when fibers share few rows."""
    if vectors.shape[1] <= _SMALL_WIDTH:
        return None
    support: Ints = np.logical_or.reduce(vectors).nonzero()[0]
    return support if 8 * len(support) <= vectors.shape[1] else None


def _times(vectors: Floats, matrix: Floats) -> Floats:
    support = _narrow_support(vectors)
    return vectors @ matrix if support is None else vectors[:, support] @ matrix[support]


def _add_outers(matrix: Floats, sign: float, vectors: Floats) -> None:
    """Add or subtract, in place, each row's outer product with itself."""
    support = _narrow_support(vectors)
    if support is None:
        blas.dgemm(sign, vectors.T, vectors.T, 1.0, matrix.T, trans_b=True, overwrite_c=True)
    else:
        narrow = vectors[:, support]
        matrix[support[:, None], support] += sign * narrow.T @ narrow
