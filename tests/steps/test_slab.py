from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.steps.keys import address_keys, group
from ctd_worker.steps.kinds import BARE_UNFLAGGED, STRAY, split_kinds
from ctd_worker.steps.rows import (
    counts,
    unpack_details,
    unpack_kinds,
    unpack_service,
    unpack_spans,
    unpack_timing,
)
from ctd_worker.steps.slab import Slab, estimate_totals, merge, shard, split_steps
from tests.support.traffic import EPOCH, OTHER, SERVER, Traffic, block


def merged(flows, max_pairs=10**6):
    return merge(split_steps(flows, 5.0), max_pairs)


def jumble(seed, destinations):
    """One step of repeating pairs, with awkward fractions and counts that no float can add exactly."""
    traffic = Traffic(seed=seed)
    rng, count = traffic.rng, 1500
    targets = np.concatenate([traffic.pool(destinations), block(SERVER).repeat(destinations, axis=0)])
    flows = traffic.add(
        rng.uniform(0, 4.9, count),
        traffic.pool(300)[rng.integers(0, 300, count)],
        targets,
        packets=rng.choice([1, 2, 1 / 3, 1e9 + 0.1, 1e17], count),
        duration=rng.choice([0, 7.3, 60, 1e9], count),
        sampling_rate=rng.choice([1, 1.7], count),
    )
    marks = {name: rng.random(count) < 0.5 for name in ("averaged", "untimed", "has_flags")}
    marks |= {"exporter": rng.integers(0, 4, count, np.uint32), "has_rate": rng.random(count) < 0.9}
    marks |= {
        "interface": rng.integers(0, 2, count, np.uint32),
        "forwarding": rng.integers(0, 3, count, np.uint8),
    }
    return replace(flows, framing=rng.choice([0, 26, 255], count).astype(np.uint8), **marks)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([1, 10, 100, 2000]), st.sampled_from([100, 301, 700, 5000]))
def test_merging_is_the_same_in_any_order_and_nesting(seed, destinations, max_pairs):
    flows, rng = jumble(seed, destinations), np.random.default_rng(seed)
    cuts = np.unique(rng.integers(1, len(flows), 6))
    parts = [split_steps(flows.take(rows), 5.0)[0] for rows in np.split(rng.permutation(len(flows)), cuts)]
    while len(parts) > 1:
        rng.shuffle(parts)
        count = rng.integers(1, 4)
        stored = encode_state(merge(parts[:count], max_pairs).to_state())
        parts[:count] = [Slab.from_state(decode_state(stored))]
    assert encode_state(parts[0].to_state()) == encode_state(merged(flows, max_pairs).to_state())
    assert len(parts[0]) <= max_pairs
    assert len(parts[0].shedding.remainders) <= max_pairs


def test_records_go_to_the_step_in_which_they_end():
    traffic = Traffic()
    flows = traffic.add([12, 4.999, 5, 0], traffic.pool(4), SERVER, duration=60)
    found = [(slab.step - EPOCH // 5, slab.records) for slab in split_steps(flows, 5.0)]
    assert found == [(0, 2), (1, 1), (2, 1)]
    assert split_steps(flows.take(slice(0)), 5.0) == []


def test_a_pair_has_a_row_for_each_kind_which_is_described_by_its_fastest_flow():
    traffic = Traffic()
    source = traffic.pool(1)
    traffic.add(1, source, SERVER, packets=600, size=300, duration=300, sport=53, dport=7000)
    traffic.add(2, source, SERVER, packets=240, size=500, duration=60, sport=53, dport=9, sampling_rate=10)
    traffic.add(3, source, SERVER, proto=6, dport=443, tcp_flags=2, size=60, sampling_rate=10)
    slab = merged(traffic.flows())
    rows = slab.rows[unpack_kinds(slab.rows).argsort()]
    assert counts(rows).tolist() == [[10, 600, 10, 600, 10], [3000, 1_380_000, 210, 103_000, 0]]
    assert [column[1] for column in (*unpack_service(rows), *unpack_timing(rows))] == [17, 53, 9, 0, 12, 10]
    assert unpack_spans(rows)[:, :, 1].tolist() == [[53, 53], [9, 7000], [300, 500]]
    assert estimate_totals(slab)[0].tolist() == [1]


def test_a_row_knows_only_what_all_of_its_flows_knew():
    traffic = Traffic()
    flows = traffic.add([1, 2, 3], traffic.pool(1).repeat(3, axis=0), SERVER, size=418)
    flows = replace(
        flows,
        size=np.array([400, 410, 404], np.uint16),
        framing=np.array([26, 0, 4], np.uint8),
        averaged=np.array([False, True, False]),
        untimed=np.array([False, False, True]),
        has_flags=np.array([True, False, True]),
    )
    rows, first = merged(flows).rows, merged(flows.take(slice(1))).rows
    assert [column.tolist() for column in unpack_details(rows)] == [[26], [True], [True], [False]]
    assert [column.tolist() for column in unpack_details(first)] == [[26], [False], [False], [True]]
    assert (unpack_spans(rows)[2].tolist(), counts(rows)[0, 1]) == ([[400], [410]], 3 * 418)
    assert unpack_kinds(rows) == unpack_kinds(first)


@pytest.mark.parametrize(("known", "shape", "connections"), [(True, STRAY, 0), (False, BARE_UNFLAGGED, 1)])
def test_tcp_without_flags_is_stray_only_where_flags_are_known(known, shape, connections):
    traffic = Traffic()
    flows = traffic.add(1, traffic.pool(1), SERVER, proto=6, size=40)
    rows = merged(replace(flows, has_flags=np.array([known]))).rows
    assert (split_kinds(unpack_kinds(rows)[0])[3], counts(rows)[0, 4]) == (shape, connections)


def test_shedding_keeps_totals_small_destinations_and_an_estimate_of_sources():
    traffic = Traffic()
    traffic.send(None, SERVER, 0, 5, 50_000, packets=3)
    traffic.send(None, OTHER, 0, 5, 200)
    slab = merged(traffic.flows(), 4000)
    sources, totals = estimate_totals(slab)
    assert sorted(totals[:, 0]) == [200, pytest.approx(150_000, rel=1e-12)]
    assert sorted(sources) == [200, pytest.approx(50_000, rel=0.07)]
    assert (slab.records, slab.shed + len(slab)) == (50_200, pytest.approx(50_200, rel=0.07))


def test_shards_keep_prefixes_together_and_add_up():
    traffic = Traffic()
    for target in (block("192.0.2.0/24", 256), block("2001:db8:5::/48", 99), traffic.pool(500)):
        traffic.send(None, target, 0, 5, 500)
    [part] = split_steps(traffic.flows(), 5.0)
    shards = shard(part, 3)
    assert sum(each.records for each in shards) == 1500
    assert sum(len(each) >= 500 for each in shards) in (1, 2)
    assert np.array_equal(merge(shards, 10**6).rows, merge([part], 10**6).rows)


def test_shards_of_a_shed_slab_keep_its_totals():
    traffic = Traffic()
    traffic.send(None, traffic.pool(6), 0, 5, 6000)
    shards = [merge([each], 1000) for each in shard(merged(traffic.flows(), 1000), 2)]
    assert sum(estimate_totals(each)[1][:, 0].sum() for each in shards) == 6000


def test_empty_parts_merge():
    slab = merged(jumble(0, 10))
    empty = replace(slab, records=0, rows=slab.rows[:0])
    assert len(merge([empty, empty], 100)) == 0
    assert np.array_equal(merge([empty, slab], 10**6).rows, slab.rows)


def test_keys_never_change():
    assert address_keys(np.concatenate([block(SERVER), block("2001:db8::1")])).tolist() == [
        10939957523383593691,
        2807155216061055597,
    ]


def test_addresses_that_share_a_key_are_kept_apart():
    addresses = np.array([[0, 2], [0, 1], [0, 2], [0, 1]], np.uint64)
    keys = np.zeros(4, np.uint64)
    order, starts = group(keys, *addresses.T)
    assert (addresses[order, 1].tolist(), starts.tolist()) == ([1, 1, 2, 2], [True, False, True, False])
