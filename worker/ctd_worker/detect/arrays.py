"""Array types and the few operations on them that several modules need."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.steps.keys import Indices, Keys, distinct, run_starts

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_NEXT_TO_NOTHING = 1e-12


def sum_by(groups: Indices, values: NDArray[Any], count: int) -> Floats:
    """The sum of `values` in each of `count` groups. Shape (m, n) gives (m, count)."""
    if values.ndim == 2:
        return np.array([np.bincount(groups, line, count) for line in values], np.float64)
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def group_totals(labels: NDArray[np.integer], values: NDArray[Any]) -> Floats:
    """For each item, the sum of `values` over all items that have its label."""
    _, groups = distinct(labels)
    return sum_by(groups, values, 0)[groups]


def unique(values: NDArray[Any]) -> NDArray[Any]:
    """As `np.unique` of whole numbers. With `is_in`, it spares a step under attack a tenth of its time."""
    ordered = np.sort(values, axis=None)
    return ordered[run_starts(ordered)]


def is_in(values: NDArray[Any], others: NDArray[Any] | Sequence[int]) -> Mask:
    """As `np.isin` of whole numbers."""
    table = np.sort(np.asarray(others, values.dtype))
    if not len(table):
        return np.zeros(len(values), bool)
    found: Mask = table.take(table.searchsorted(values), mode="clip") == values
    return found


def ratio(numerator: Any, denominator: Any) -> Any:
    """The quotients of arrays of non-negative numbers, with 0 / 0 as 0."""
    return numerator / np.maximum(denominator, _NEXT_TO_NOTHING)


def share_of(part: float, whole: float) -> float:
    """The quotient of two non-negative numbers, with 0 / 0 as 0."""
    return float(part / max(whole, _NEXT_TO_NOTHING))


def spans(starts: Indices, ends: Indices) -> Indices:
    """The positions from each start up to its end, one run after another."""
    sizes = ends - starts
    positions: Indices = (ends - sizes.cumsum()).repeat(sizes) + np.arange(sizes.sum())
    return positions


def largest(values: NDArray[Any], count: int) -> Indices:
    """The positions of the `count` largest values, ascending. Ties go to the earliest, on any CPU."""
    if len(values) <= count:
        return np.arange(len(values))
    least = np.partition(values, -count)[-count]
    chosen = values > least
    chosen[np.flatnonzero(values == least)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def as_rows(keys: Keys) -> NDArray[np.int64]:
    """Keys as the non-negative row numbers and labels of a fiber."""
    return (keys >> 1).view(np.int64)
