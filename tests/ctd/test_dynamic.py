import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ctd_worker.ctd import Bounds, DynamicCTD, Fibers, ctd_s
from ctd_worker.kafka.state.codec import decode_state, encode_state
from tests.support import dense_ctd as dense
from tests.support.dense_ctd import quick, seeds, tensors

SMALL = Bounds(max_fibers=8, max_nonzeros=40, window=5, core_fibers=3)


def traffic(steps, seed=0):
    return np.random.default_rng(seed).poisson(0.3, (15, 6, steps)).astype(float)


def fed(model, tensor):
    for slab in np.moveaxis(tensor, -1, 0):
        model.update(slab)
    return model


@quick
@given(tensors(), st.integers(0, 2), st.integers(0, 3), st.integers(1, 4), seeds)
def test_is_algorithm_2_from_nothing_or_from_a_history(tensor, mode, history, samples, seed):
    mode %= tensor.ndim - 1
    history = min(history, tensor.shape[-1])
    past = tensor[..., :history]
    start = ctd_s(past, 2, mode=mode, seed=seed) if history else None
    result = fed(
        DynamicCTD(samples, mode=mode, seed=seed, start=start), tensor[..., history:]
    ).decomposition()

    factors = dense.algorithm_1(dense.matricize(past, mode), 2, 1e-6, np.random.default_rng(seed))
    rng = np.random.default_rng(seed)
    for step in range(history, tensor.shape[-1]):
        factors = dense.algorithm_2(dense.matricize(tensor[..., step], mode), *factors, samples, 1e-6, rng)
    dense.assert_factors(result, *factors)
    dense.assert_real_fibers(result, tensor)
    C, U, R = factors
    error = dense.squared_error(dense.matricize(tensor, mode), R @ U @ C)
    assert result.relative_error(tensor) == pytest.approx(error, abs=1e-9)


@quick
@given(st.integers(1, 9), st.integers(1, 12), seeds)
def test_core_follows_evictions_and_the_window(cap, window, seed):
    tensor = traffic(10, seed)
    model = DynamicCTD(3, epsilon=0.1, bounds=Bounds(max_fibers=cap, window=window), seed=seed)
    past = np.zeros((15, 0))  # the history as the factors describe it
    for step in range(10):
        model.update(tensor[..., step])
        R = model.basis.columns.to_dense(15).T
        C = R.T @ np.column_stack([past, tensor[..., step]])
        if step == 6:
            model.basis.evict([0])
            R, C = R[:, 1:], C[1:]
        past = np.linalg.pinv(R.T) @ C
    C[:, : 6 * max(0, 10 - window)] = 0
    dense.assert_factors(model.decomposition(), C, np.linalg.inv(R.T @ R), R)


def test_core_keeps_only_the_heaviest_fibers_if_told_to():
    model = DynamicCTD(0, bounds=Bounds(core_fibers=2))
    model.update([[1, 5, 2, 4]], examine=[0])
    assert model.decomposition().C.toarray().ravel().tolist() == [0, 5, 0, 4]


def test_slabs_may_grow_be_empty_and_skip_steps():
    model = DynamicCTD(5)
    assert model.decomposition().R.shape == (0, 0)
    model.update([[2.0]], step=10)
    model.update(sparse.csc_array((0, 0)))
    model.update([[0, 0], [0, 0], [0, 3.0]], step=10**12)
    result = model.decomposition()
    assert result.indices.tolist() == [[0, 10], [1, 10**12]]
    assert (result.R.shape, result.C.shape) == ((3, 2), (2, 2, 10**12 + 1))


def test_examined_fibers_are_offered_and_withheld_ones_never():
    slab = np.diag([1e6, 1e3, 1e-3, 1e-3])
    model = DynamicCTD(5)
    assert model.update(slab, examine=[3, 0, 3], withhold=[0]).tolist() == [3, 1]
    assert model.update(slab, withhold=range(4)).tolist() == []
    assert model.basis.labels.tolist() == [[3, 0], [1, 0]]


def test_earlier_decompositions_do_not_change():
    tensor = traffic(12)
    start = ctd_s(tensor[..., :2], 3)
    model = fed(DynamicCTD(2, start=start, bounds=SMALL), tensor[..., 2:4])
    midway = model.decomposition()
    errors = [start.relative_error(tensor), midway.relative_error(tensor)]
    fed(model, tensor[..., 4:])
    assert [start.relative_error(tensor), midway.relative_error(tensor)] == errors


def test_an_endless_stream_of_new_addresses_stays_flat_and_accurate():
    rng = np.random.default_rng(0)
    model = DynamicCTD(4, epsilon=0.15, bounds=Bounds(max_fibers=20, window=5))
    sizes = []
    for step in range(500):
        rows = np.concatenate([step + rng.choice(12, 4, replace=False) for _ in range(3)]) * 2**50
        model.update(Fibers(np.arange(0, 13, 4), rows, rng.random(12) + 0.1, np.arange(3)[:, None] + step))
        sizes.append(sum(model.nbytes.values()))
    assert model.basis.evictions > 500
    assert max(sizes[400:]) <= 1.1 * max(sizes[100:200])
    assert len(model.basis.rows) <= 80
    assert dense.inverse_error(model.basis) < 1e-6


def test_sizes_are_those_of_the_factors():
    tensor = traffic(6)
    model = DynamicCTD(0, start=ctd_s(tensor[..., :3], 4))
    result = fed(model, tensor[..., 3:]).decomposition()
    assert model.nonzeros == {"R": result.R.nnz, "U": np.count_nonzero(result.U), "C": result.C.nnz}


@pytest.mark.parametrize("bounds", [Bounds(), SMALL, Bounds(max_fibers=0, window=0)])
@pytest.mark.parametrize("stop", [0, 1, 12])
def test_a_restored_model_goes_on_bit_for_bit(bounds, stop):
    tensor = traffic(25) * np.pi
    model = fed(DynamicCTD(3, bounds=bounds, seed=5), tensor[..., :stop])
    restored = DynamicCTD.from_state(decode_state(encode_state(model.to_state())))
    states = [encode_state(fed(each, tensor[..., stop:]).to_state()) for each in (model, restored)]
    assert states[0] == states[1]


def test_tighter_bounds_apply_on_restoring():
    model = fed(DynamicCTD(3), traffic(10))
    restored = DynamicCTD.from_state(model.to_state(), bounds=Bounds(max_fibers=4, window=1), samples=0)
    assert len(restored.basis) == 4 < len(model.basis)
    assert dense.inverse_error(restored.basis) < 1e-9
    assert set(restored.decomposition().C.coords[-1]) == {9}


def test_a_refused_slab_or_start_is_named_and_changes_nothing():
    tensor = traffic(3)
    with pytest.raises(ValueError, match="must be time"):
        DynamicCTD(1, start=ctd_s(tensor, 1, mode=2))
    with pytest.raises(ValueError, match="along mode 1"):
        DynamicCTD(1, mode=0, start=ctd_s(tensor, 1, mode=1))
    model = fed(DynamicCTD(1), tensor)
    before = encode_state(model.to_state())
    with pytest.raises(ValueError, match="3 modes"):
        model.update(tensor)
    with pytest.raises(IndexError):
        model.update(tensor[..., 0], examine=[6])
    assert encode_state(model.to_state()) == before
