import struct

import numpy as np
import pytest

from ctd_worker.errors import UserError
from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.kafka.state.snapshots import CHUNK_BYTES, VERSION, SnapshotStore, seal


def save(topic, store, state):
    records = store.records_for(state)
    for key, value in records:
        assert len(value or b"") < 1_000_000
        if value is None:
            del topic[key]
        else:
            topic[key] = value
    store.committed(records)


def state(number, chunks=3):
    return {"number": number, "bulk": np.full(chunks * CHUNK_BYTES - 1000, number, np.uint8)}


@pytest.fixture
def topic():
    """A compacted partition, after three snapshots."""
    stored, store = {}, SnapshotStore("state", {})
    for number in range(3):
        save(stored, store, state(number))
    return stored


def test_arrays_and_plain_values_come_back_as_they_were():
    array = np.arange(6, dtype=np.uint64).reshape(2, 3).T
    restored = decode_state(encode_state({"a": array, "b": [np.float64(-np.inf), 2**64 - 1, None]}))
    assert restored["a"].dtype == array.dtype
    assert restored["a"].flags.writeable
    assert np.array_equal(restored["a"], array)
    assert restored["b"] == [-np.inf, 2**64 - 1, None]


def test_python_objects_are_not_stored():
    with pytest.raises(TypeError):
        encode_state(np.array([object()]))


def test_the_newest_snapshot_is_restored_whole(topic):
    store = SnapshotStore("state", topic)
    assert np.array_equal(store.state["bulk"], state(2)["bulk"])
    assert not store.damage


def test_keys_are_reused_and_spare_ones_deleted(topic):
    store = SnapshotStore("state", topic)
    for number in range(3, 9):
        save(topic, store, state(number, chunks=1))
    assert set(topic) == {b"0/0", b"1/0"}


DAMAGE = {
    "flipped bit": lambda topic: topic[b"0/1"][:-1] + b"\xff",
    "flipped version": lambda topic: topic[b"0/1"][:8] + b"\xff" + topic[b"0/1"][9:],
    "cut short": lambda topic: topic[b"0/1"][:5],
    "another snapshot's chunk": lambda topic: topic[b"1/1"],
    "missing": lambda topic: None,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_snapshot_falls_back_and_is_the_next_to_be_overwritten(topic, damage):
    topic[b"0/1"] = DAMAGE[damage](topic)
    store = SnapshotStore("state", {key: value for key, value in topic.items() if value})
    assert store.state["number"] == 1
    assert store.damage
    good = topic[b"1/0"]
    save(topic, store, state(7))
    assert topic[b"1/0"] == good
    assert SnapshotStore("state", topic).state["number"] == 7


def test_with_no_whole_snapshot_the_operator_decides(topic):
    topic[b"0/0"] = topic[b"1/0"] = b"rubbish"
    with pytest.raises(UserError, match=r"every snapshot is damaged.*--state-topic"):
        SnapshotStore("state", topic)


def test_a_topic_of_something_else_is_not_overwritten():
    with pytest.raises(UserError, match="holds other data"):
        SnapshotStore("orders", {b"customer": b"42"})


def test_a_newer_format_is_refused_rather_than_skipped(topic):
    topic[b"0/0"] = seal(struct.pack(">H", VERSION + 1) + b"whatever comes next")
    with pytest.raises(UserError, match=r"newer ctd-worker.*upgrade"):
        SnapshotStore("state", topic)
