"""The paper's two algorithms line by line on dense arrays, and small tensors to compare on."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from scipy import sparse

quick = settings(derandomize=True, deadline=None, database=None, max_examples=40)
seeds = st.integers(0, 2**32)


@st.composite
def tensors(draw, min_order=2):
    """Small counts, so that repeated, dependent and empty fibers are common."""
    shape = draw(st.lists(st.integers(1, 6), min_size=min_order, max_size=4))
    density = draw(st.sampled_from([0.0, 0.05, 0.2, 0.5, 1.0]))
    rng = np.random.default_rng(draw(seeds))
    return rng.choice([-1.0, 1.0, 1.0, 2.0, 7.0], shape) * (rng.random(shape) < density)


def matricize(tensor, mode):
    width = int(np.prod(np.delete(tensor.shape, mode)))
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], width, order="F")


def sample(X, samples, rng):
    weights = (X**2).sum(axis=0)
    if not weights.any():
        return []
    return np.unique(rng.choice(len(weights), samples, p=weights / weights.sum()))


def expand(R, U, fibers, epsilon):
    for x in fibers.T:
        y = U @ R.T @ x
        residual = x - R @ y
        if np.linalg.norm(residual) <= epsilon * np.linalg.norm(x):
            continue
        delta = residual @ residual
        U = np.block([[U + np.outer(y, y) / delta, -y[:, None] / delta], [-y / delta, 1 / delta]])
        R = np.column_stack([R, x])
    return R, U


def algorithm_1(X, samples, epsilon, rng):
    R, U = expand(np.empty((len(X), 0)), np.empty((0, 0)), X[:, sample(X, samples, rng)], epsilon)
    return R.T @ X, U, R


def algorithm_2(dX, C, U, R, samples, epsilon, rng):
    next_R, next_U = expand(R, U, dX[:, sample(dX, samples, rng)], epsilon)
    dR = next_R[:, R.shape[1] :]
    return np.block([[C, R.T @ dX], [dR.T @ R @ U @ C, dR.T @ dX]]), next_U, next_R


def assert_factors(result, C, U, R):
    np.testing.assert_array_equal(result.R.toarray(), R)
    np.testing.assert_allclose(result.U, U, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(matricize(result.C.toarray(), result.mode), C, rtol=1e-6, atol=1e-6)


def assert_real_fibers(result, tensor):
    along_mode = np.moveaxis(tensor, result.mode, -1)
    for column, indices in zip(result.R.toarray().T, result.indices, strict=True):
        np.testing.assert_array_equal(column, along_mode[tuple(indices)])


def squared_error(X, approximation):
    return ((X - approximation) ** 2).sum() / ((X**2).sum() or 1.0)


def measured(result, tensor):
    """A decomposition's relative error, multiplied out densely, and the largest entry of URᵀR − I."""
    assert result.mode == 0
    R = result.R.toarray()
    X, C = (sparse.coo_array(each).reshape((each.shape[0], -1)).tocsc() for each in (tensor, result.C))
    filled = np.flatnonzero(np.diff(X.indptr) + np.diff(C.indptr))
    error = squared_error(X[:, filled].toarray(), R @ (result.U @ C[:, filled].toarray()))
    return error, np.abs(result.U @ (R.T @ R) - np.eye(len(result.U))).max(initial=0.0)


def inverse_error(basis):
    """The largest entry of URᵀR − I."""
    columns = basis.columns
    R = np.zeros((len(basis.rows), len(basis)))
    R[np.searchsorted(basis.rows, columns.rows), columns.owners] = columns.values
    return np.abs(basis.U @ (R.T @ R) - np.eye(len(basis))).max(initial=0.0)
