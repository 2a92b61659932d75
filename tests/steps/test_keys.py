"""Grouping and looking up keys, against Python's and numpy's own ways."""

import numpy as np
import pytest

from ctd_worker.steps.keys import among, distinct, find

KINDS = {
    "spread": lambda rng, size: rng.integers(0, 2**64, size, np.uint64),
    "small": lambda rng, size: rng.integers(0, 300, size, np.uint64),
    "alike but for the low bits": lambda rng, size: rng.integers(2**63, 2**63 + 300, size, np.uint64),
    "zero": lambda _, size: np.zeros(size, np.uint64),
}
every_kind = pytest.mark.parametrize("draw", KINDS.values(), ids=KINDS)
every_size = pytest.mark.parametrize("size", [0, 1, 100, 5000])


@every_kind
@every_size
@pytest.mark.parametrize("hint", [False, True])
def test_distinct_keys_and_their_places(draw, size, hint):
    keys = draw(np.random.default_rng(0), size).repeat(2)
    found, places = distinct(keys, nearly_sorted=hint)
    assert found.tolist() == sorted(set(keys.tolist()))
    assert found[places].tolist() == keys.tolist()


@every_kind
@every_size
def test_looking_keys_up(draw, size):
    rng = np.random.default_rng(0)
    table = np.unique(draw(rng, size))[::2]
    keys = np.append(draw(rng, size), table[::3])
    places, known = find(table, keys)
    assert places.tolist() == table.searchsorted(keys).tolist()
    assert known.tolist() == among(keys, table).tolist() == np.isin(keys, table).tolist()
