"""Exporters, from records to slabs."""

import math

import numpy as np
import pytest

from ctd_worker.flows.exporters import identify
from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.steps.census import MAX_EXPORTERS
from ctd_worker.steps.rows import unpack_exporters
from ctd_worker.steps.slab import Slab, merge, shard, split_steps
from tests.support.decoding import NOON, decode, native
from tests.support.goflow2 import goflow2_json, goflow2_protobuf


def slab_of(*values):
    return merge(split_steps(decode(*values).flows, 5.0), 10**6)


def test_keys_never_change_and_ignore_spelling():
    assert identify("192.0.2.1") == identify("::ffff:192.0.2.1") == (4283480125, "192.0.2.1")
    assert identify(" Edge-1") == identify("edge-1")
    assert identify("0.0.0.0") == identify("") == (0, "")


@pytest.mark.parametrize("write", [goflow2_json, goflow2_protobuf])
def test_a_record_has_its_exporter_its_receipt_and_whether_it_has_a_rate(write):
    values = [write(native(exporter="2001:db8::1")), write(native(sampling_rate=4000))]
    flows = decode(*values).flows
    assert [flows.exporter_names[key] for key in flows.exporter] == ["2001:db8::1", "192.0.2.1"]
    assert flows.has_rate.tolist() == [False, True]
    assert flows.received.tolist() == [NOON + 0.25044] * 2
    assert decode(*values, exporter_rates={"2001:db8::1": 1}).flows.has_rate.all()


def test_a_native_record_lacks_a_rate_only_if_it_gives_zero():
    flows = decode(native(), native(sampling_rate=0)).flows
    assert (flows.has_rate.tolist(), flows.exporter.tolist()) == ([True, False], [0, 0])
    assert math.isnan(flows.received[0])


def test_every_shard_and_snapshot_has_the_whole_census():
    slab = slab_of(
        native(exporter="a", sampling_rate=0),
        native(exporter="a", sampling_rate=10),
        native(exporter="b", packets=50),
        native(),
    )
    assert sorted(slab.exporters.values()) == [("", 1, 1, 0), ("a", 2, 10, 1), ("b", 1, 1, 0)]
    assert unpack_exporters(slab.rows).tolist() == [identify("b")[0]]
    for piece in shard(slab, 3):
        stored = encode_state(merge([piece], 100).to_state())
        assert Slab.from_state(decode_state(stored)).exporters == slab.exporters


def test_each_step_counts_its_own_records():
    flows = decode(
        *(native(ts=NOON + at, exporter=name) for at, name in [(6, "a"), (1, "b"), (7, "a")])
    ).flows
    counts = [[count[:2] for count in part.exporters.values()] for part in split_steps(flows, 5.0)]
    assert counts == [[("b", 1)], [("a", 2)]]


def test_a_full_census_is_the_same_in_any_order():
    values = [native(exporter=f"edge-{number % 1500}") for number in range(3000)]
    whole = slab_of(*values).exporters
    assert len(whole) == MAX_EXPORTERS
    assert merge([slab_of(*values[1700:]), slab_of(*values[:1700])], 100).exporters == whole


def test_a_slab_that_was_stored_without_exporters_names_none():
    slab = slab_of(native(exporter="a"))
    stored = decode_state(encode_state(slab.to_state()))
    old = Slab.from_state(
        {key: stored[key] for key in ("version", "step", "records", "shed", "last_whole")}
        | {"rows": stored["rows"][:13], "remainders": stored["remainders"][:13]}
    )
    assert (old.exporters, unpack_exporters(old.rows).tolist()) == ({}, [0])
    assert np.array_equal(merge([old, slab], 100).packets, [2])
