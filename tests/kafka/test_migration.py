"""Stored formats without a broker: version 1 opens whole, and nothing may be missing from either version."""

import copy
import math

import numpy as np
import pytest

from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.errors import UserError
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.partition_dating import UNDATED
from ctd_worker.event_time.timing import Timing
from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.kafka.state.journal import read_cuts
from ctd_worker.kafka.state.migration import read_dating, read_slab_message, read_snapshot
from ctd_worker.kafka.state.snapshots import SnapshotStore, unseal_state
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline
from ctd_worker.steps.rows import KIND_AND_SIZES, unpack_details, unpack_kinds
from ctd_worker.steps.slab import Slab
from tests.kafka.test_stored_formats import fixture_of
from tests.support.columns import flows_at

OPAQUE = {"detector", "open", "held", "parts", "settings", "offsets", "covered"}
"""Parts that check themselves, and tables whose keys are data."""


def snapshot_v1(detector="residual"):
    return SnapshotStore("state", dict(fixture_of(f"v1-{detector}")["records"])).state


def slab_v1():
    return unseal_state(fixture_of("v1-bucket")["records"][0][1], "slabs")


def stored_again(part):
    return decode_state(encode_state(part))


@pytest.mark.parametrize("detector", ["residual", "paper"])
def test_a_version_1_snapshot_keeps_its_offsets_clocks_and_open_steps(detector):
    old = snapshot_v1(detector)
    new, old_steps = read_snapshot(old), old["pipeline"]["steps"]
    assert (new.settings, new.offsets) == (old["settings"], dict(old["offsets"]))
    assert [[number, dating.reached] for number, dating in new.source.dating.items()] == old["source"]

    metrics, slabs = Metrics(), []
    settings = DetectorSettings(detector=detector)
    pipeline = Pipeline(settings, Timing(), metrics, new.pipeline, lambda slab, _: slabs.append(slab))
    steps = pipeline.to_state().steps
    assert (steps.first_open, steps.patience) == (old_steps["first_open"], old_steps["patience"])
    assert [steps.deficit, steps.deficit_since] == old_steps["deficit"]
    [(number, clock)] = old_steps["clocks"]
    assert all(np.array_equal(getattr(steps.clocks[number], name), value) for name, value in clock.items())

    pipeline.accept(Parcel.of(0, flows_at([5 * old_steps["first_open"] - 1]), 5))
    assert metrics.record_counts()["late"] == 1
    pipeline.finish(for_ever=True)
    assert [(slab.step, slab.records) for slab in slabs] == [
        (s["step"], s["records"]) for s in old_steps["open"]
    ]
    assert slabs


@pytest.mark.parametrize("detector", ["residual", "paper"])
def test_a_migrated_snapshot_ends_its_incidents_after_being_stored_again(detector):
    settings, migrated = DetectorSettings(detector=detector), read_snapshot(snapshot_v1(detector))
    state = Pipeline(settings, Timing(), Metrics(), migrated.pipeline).to_state()
    stored = stored_again(migrated) | {"pipeline": stored_again(state)}
    assert (stored["version"], stored["pipeline"]["steps"]["clocks"][0]["version"]) == (3, 2)
    ended = Pipeline(settings, Timing(), Metrics(), read_snapshot(stored).pipeline).end_by_silence()
    assert sorted(event.id for event in ended) == fixture_of(f"v1-{detector}")["open"]


def test_a_version_1_detector_role_keeps_how_far_the_input_is_covered():
    old = snapshot_v1()
    old["settings"]["--role"], old["source"] = "detect", [[0, 17], [3, 2**60 + 1]]
    source = read_snapshot(old).source
    assert (source.covered, source.dating) == ({0: 17, 3: 2**60 + 1}, {})


def test_a_version_1_slab_keeps_its_records_and_promises_nothing():
    old = slab_v1()
    message = read_slab_message(old)
    parcel = Parcel.from_state(message.parcel)
    assert (message.step, message.shards, message.covered) == (old["step"], old["shards"], old["covered"])
    assert sum(part.records for part in parcel.parts) == fixture_of("v1-bucket")["flows"]
    assert np.array_equal(parcel.times, old["parcel"]["times"])
    assert (parcel.sealed_at, parcel.promised) == (old["parcel"]["sealed_at"], -math.inf)


@pytest.mark.parametrize("version", [1, 2])
def test_old_rows_keep_their_traffic_and_claim_no_exact_size(version):
    message = read_slab_message(unseal_state(fixture_of(f"v{version}-bucket")["records"][0][1], "slabs"))
    for old, slab in zip(message.parcel.parts, Parcel.from_state(message.parcel).parts, strict=True):
        assert np.array_equal(slab.rows.T[:8], old["rows"][:8])
        assert [set(column.tolist()) for column in unpack_details(slab.rows)] == [
            {26},
            {True},
            {False},
            {False},
        ]
        if version == 2:
            assert np.array_equal(unpack_kinds(slab.rows), old["rows"][KIND_AND_SIZES] >> 32)
        assert np.array_equal(Slab.from_state(stored_again(slab.to_state())).rows, slab.rows)


def test_a_version_2_snapshot_keeps_its_open_steps_and_long_flows():
    old = SnapshotStore("state", dict(fixture_of("v2-residual")["records"])).state["pipeline"]
    snapshot = read_snapshot(SnapshotStore("state", dict(fixture_of("v2-residual")["records"])).state)
    new = Pipeline(DetectorSettings(), Timing(), Metrics(), snapshot.pipeline).to_state()
    assert (
        [slab.records for slab in new.steps.open] == [slab["records"] for slab in old["steps"]["open"]] != []
    )
    flows, old_flows = new.detector.long_flows, old["detector"]["long_flows"]
    assert flows.ended.tolist() == old_flows["ended"].tolist() != []
    assert np.array_equal(flows.rows[:, :KIND_AND_SIZES], old_flows["rows"][:, :KIND_AND_SIZES])
    assert set(unpack_details(flows.rows).framing.tolist()) == {26}


def test_a_version_2_journal_goes_on_from_its_snapshot():
    fixture = fixture_of("v2-journal")
    stored = dict(fixture["records"])
    store = SnapshotStore("state", stored)
    cuts, damage = read_cuts("state", stored, store.sequence)
    assert damage is None
    assert read_snapshot(store.state).offsets[0] < cuts[-1].end == fixture["flows"]


def test_notes_on_offsets_of_either_version_or_of_another_tool_are_read():
    migrated = read_dating({"reached": 1_700_000_000.5, "mark": 1.0})
    assert migrated.reached == 1_700_000_000.5
    assert read_dating({"dating": stored_again(migrated)}) == migrated
    assert read_dating({}) == UNDATED


def fields_of(tree, path=()):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(key, str) and key != "version":
            yield (*path, key)
        if isinstance(value, dict | list) and key not in OPAQUE:
            yield from fields_of(value, (*path, key))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("read", "sample"), [(read_snapshot, snapshot_v1), (read_slab_message, slab_v1)])
def test_every_missing_part_is_an_error_that_names_it(read, sample, version):
    whole = sample() if version == 1 else stored_again(read(sample()))
    paths = list(fields_of(whole))
    assert len(paths) >= 9
    for *parents, name in paths:
        parent = lacking = copy.deepcopy(whole)
        for key in parents:
            parent = parent[key]
        del parent[name]
        with pytest.raises(UserError, match=f"missing required field `{name}`"):
            read(lacking)


@pytest.mark.parametrize("nothing", [None, {}])
def test_an_empty_detector_is_not_taken_for_a_new_one(nothing):
    old = snapshot_v1()
    old["pipeline"]["detector"] = nothing
    with pytest.raises(UserError, match="detector is empty"):
        read_snapshot(old)


def test_a_part_of_an_unknown_version_is_refused():
    stored = stored_again(read_snapshot(snapshot_v1()))
    stored["pipeline"]["steps"]["version"] = 3
    with pytest.raises(UserError, match=r"pipeline\.steps\.version"):
        read_snapshot(stored)
