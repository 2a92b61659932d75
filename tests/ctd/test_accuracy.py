"""On nearly dependent fibers the error is small, the reported error is true, and U is an inverse."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from threadpoolctl import threadpool_limits

from ctd_worker.ctd import Basis, Bounds, DynamicCTD, Fibers, ctd_s, read_frostt
from scripts.paper.dynamic import slab_at, until
from tests.support import dense_ctd as dense
from tests.support.dense_ctd import quick, seeds
from tests.support.system import ROOT

CAIDA = ROOT.parent / "shared" / "tensors" / "caida.tns.gz"
WIDTH, STEPS = 6, 10


def noisy_copies(rng, height, gap):
    copies = rng.random((height, 3))[:, rng.integers(0, 3, WIDTH * STEPS)]
    return copies * (1 + gap * rng.normal(size=copies.shape))


def powers(rng, height, gap):
    return np.vander(rng.random(WIDTH * STEPS), height).T


def chains_and_strangers(rng, height, gap):
    fibers = [rng.random(height)]
    while len(fibers) < WIDTH * STEPS:
        fibers.append(
            rng.random(height) if rng.random() < 0.15 else fibers[-1] + gap * rng.normal(size=height)
        )
    return np.transpose(fibers)


def assert_true_and_small(result, tensor):
    error, drift = dense.measured(result, tensor)
    assert error < 0.002
    assert result.relative_error(tensor) == pytest.approx(error, abs=1e-6)
    assert drift < 1e-3


@quick
@given(
    st.sampled_from([noisy_copies, powers, chains_and_strangers]),
    st.integers(8, 40),
    st.sampled_from([1e-2, 1e-3, 1e-4, 1e-5, 1e-6]),
    seeds,
)
def test_both_algorithms_on_nearly_dependent_fibers(family, height, gap, seed):
    rng = np.random.default_rng(seed)
    X = family(rng, height, gap) * rng.uniform(1, 5, WIDTH * STEPS)
    tensor = X.reshape(height, WIDTH, STEPS, order="F")
    assert_true_and_small(ctd_s(tensor, 30_000, seed=seed), tensor)
    model = DynamicCTD(5000, seed=seed)
    for step in range(STEPS):
        model.update(tensor[..., step])
    assert_true_and_small(model.decomposition(), tensor)


@pytest.fixture(scope="module")
def caida():
    if not CAIDA.exists():
        pytest.skip("the paper's tensors are not beside the checkout")
    with threadpool_limits(1):  # BLAS threads spin while other tests hold the cores
        yield read_frostt(CAIDA)


@pytest.mark.parametrize("seed", range(5))
def test_both_algorithms_on_caida(caida, seed):
    assert_true_and_small(ctd_s(caida, 1000, seed=seed), caida)
    model = DynamicCTD(10, seed=seed, start=ctd_s(until(caida, 800), 1000, seed=seed))
    for step in range(800, 1000):
        model.update(slab_at(caida, step))
    assert_true_and_small(model.decomposition(), caida)


def test_a_novel_fiber_replaces_a_column_that_it_makes_redundant():
    X = np.array([[1, 1, 0], [0, 1e-5, 1], [0, 0, 0.1]])
    basis = Basis()
    basis.offer(Fibers.unfold(X).take([0, 1]))
    assert basis.offer(Fibers.unfold(X).take([2])).admitted.tolist() == [0]
    assert (len(basis), basis.evictions) == (2, 1)
    assert basis.project(Fibers.unfold(X)).residual_norms.max() < 1e-5
    assert dense.inverse_error(basis) < 1e-9


def test_a_tiny_error_keeps_its_digits():
    X = np.array([[3.0, 0.0], [4.0, 0.0], [0.0, 5e-9]])
    assert ctd_s(sparse.coo_array(X), 1).relative_error(X) == pytest.approx(1e-18, rel=1e-9, abs=0)


def test_steps_that_have_left_the_window_count_as_error_unless_they_are_left_out():
    tensor = np.ones((3, 2, 10))
    model = DynamicCTD(1, bounds=Bounds(window=4))
    for step in range(10):
        model.update(tensor[..., step])
    assert model.decomposition().relative_error(tensor) == pytest.approx(0.6)
    tensor[..., :6] = 0
    assert model.decomposition().relative_error(tensor) < 1e-20
