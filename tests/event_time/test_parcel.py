import math
from dataclasses import replace

import numpy as np

from ctd_worker.event_time.dating import date_by_arrival
from ctd_worker.event_time.parcel import Parcel
from tests.support.columns import flows_at

NOW = 1_700_000_000.0


def dated(offsets, reached=-math.inf):
    arrivals = np.full(len(offsets), NOW)
    stated = flows_at(NOW + np.array(offsets))
    flows, reached = date_by_arrival(stated, arrivals, reached, 10)
    return (flows.ts - NOW).tolist(), np.count_nonzero(flows.ts < stated.ts), reached


def test_records_older_than_their_message_keep_their_time():
    assert dated([-86_400, -3, 4])[:2] == ([-86_400, -3, 4], 0)


def test_a_record_with_no_time_takes_its_messages():
    assert dated([-3, math.nan])[:2] == ([-3, 0], 0)


def test_a_record_dated_after_its_message_takes_its_messages_time():
    assert dated([-3, 49 * 86_400, 3600, 60])[:2] == ([-3, 0, 0, 0], 3)


def test_a_whole_block_in_the_wrong_zone_is_redated():
    assert dated([3600, 3601], reached=NOW - 2)[:2] == ([0, 0], 2)


def test_a_simulation_that_runs_ahead_without_a_break_keeps_its_times():
    first, second = list(range(0, 100, 5)), list(range(100, 200, 5))
    times, redated, reached = dated(first)
    assert (times, redated) == (first, 0)
    assert dated(second, reached)[:2] == (second, 0)


def test_redating_does_not_depend_on_the_size_of_blocks():
    arrivals = NOW + np.arange(1000) / 5
    flows = flows_at(arrivals + 60 * (np.arange(1000) % 5 == 0))

    def in_blocks_of(size):
        reached, times = -math.inf, []
        for start in range(0, 1000, size):
            block = flows.take(slice(start, start + size))
            block = replace(block, origin=block.origin - start)
            block, reached = date_by_arrival(block, arrivals[start : start + size], reached, 10)
            times += block.ts.tolist()
        return times

    assert in_blocks_of(10) == in_blocks_of(1000) == arrivals.tolist()


def test_a_message_stamped_with_its_flows_start_keeps_the_flows_end():
    flows = replace(flows_at([NOW + 300]), duration=np.array([300.0]))
    assert date_by_arrival(flows, np.array([NOW]), NOW, 10)[0].ts == NOW + 300


def test_every_shard_gets_every_step_and_the_records_add_up():
    parcel = Parcel.of(0, flows_at(NOW + np.arange(200) / 10), 5)
    shards = parcel.shards(3, 1000)
    assert sum(part.records for shard in shards for part in shard.parts) == 200
    for shard in shards:
        assert [part.step for part in shard.parts] == [part.step for part in parcel.parts]
        assert np.array_equal(shard.times, parcel.times)
