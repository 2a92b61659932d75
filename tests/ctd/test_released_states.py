"""States that release 0.1.0 wrote. Never regenerate their fixtures."""

import gzip

import msgspec
import numpy as np
import pytest

from ctd_worker.ctd import Basis, DynamicCTD, Fibers
from ctd_worker.kafka.state.codec import decode_state, encode_state
from tests.support.dense_ctd import inverse_error
from tests.support.system import ROOT

CHUNK_HEADER_BYTES = 30


def snapshot(name):
    """The state in the first slot of a version 1 state topic."""
    content = gzip.decompress((ROOT / "tests" / "kafka" / "fixtures" / f"{name}.msgpack.gz").read_bytes())
    records = dict(msgspec.msgpack.decode(content)["records"])
    chunks = sorted(
        (int(key[2:]), value) for key, value in records.items() if key.startswith(b"0/") and value
    )
    return decode_state(b"".join(value[CHUNK_HEADER_BYTES:] for _, value in chunks))


def parts_with(key, tree):
    if isinstance(tree, dict):
        if key in tree:
            yield tree
        for branch in tree.values():
            yield from parts_with(key, branch)


@pytest.mark.parametrize("name", ["v1-residual", "v1-paper"])
def test_the_factors_in_a_snapshot_open_unchanged_and_go_on(name):
    state = snapshot(name)
    for stored in parts_with("inverse", state):
        assert encode_state(Basis.from_state(stored).to_state()) == encode_state(stored)
    (stored,) = parts_with("core", state)
    model = DynamicCTD.from_state(stored)
    assert encode_state(model.to_state()) == encode_state(stored)
    assert model.decomposition().R.nnz == len(stored["basis"]["R"]["values"]) > 0

    known = model.basis.columns.take([0])
    assert model.basis.project(known).residual_norms[0] < 1e-6 * np.sqrt(known.squared_norms[0])
    strangers = Fibers(np.array([0, 2]), np.array([1, 2]), np.ones(2), np.array([[7]]))
    assert model.update(strangers).tolist() == [0]
    assert inverse_error(model.basis) < 1e-9


def test_an_inaccurate_inverse_is_mended_on_opening():
    """The fixture is an unbounded basis that was offered the 30 powers of 300 points from 0 to 1."""
    stored = decode_state((ROOT / "tests" / "ctd" / "fixtures" / "v1-ill-conditioned.msgpack").read_bytes())
    slots = np.ix_(stored["inverse"]["slots"], stored["inverse"]["slots"])
    U, G = (stored["inverse"][name][slots] for name in "UG")
    assert np.abs(U @ G - np.eye(len(U))).max() > 0.01

    basis = Basis.from_state(stored)
    assert inverse_error(basis) < 1e-6
    columns = Fibers(**stored["R"])
    assert (basis.project(columns).residual_norms ** 2 < 1e-4 * columns.squared_norms).all()
