import numpy as np
import pytest

from ctd_worker.event_time.slow_clock import NO_SLOW_CLOCK, clock_shifts

NOW = 1_700_000_000.0
ARRIVAL = NOW + np.arange(0, 1000, 0.1)
EVERY_THIRD = (np.arange(len(ARRIVAL)) % 3 == 0) & (ARRIVAL > NOW + 5)


def shifts_of(ts, arrival=ARRIVAL, elsewhere=0.0, block=100_000):
    clock, shifts = NO_SLOW_CLOCK, []
    for start in range(0, len(ts), block):
        more, clock = clock_shifts(
            ts[start : start + block], arrival[start : start + block], elsewhere, clock
        )
        shifts.append(more)
    return np.concatenate(shifts)


@pytest.mark.parametrize("slow_by", [1000, 7200, 49 * 86_400])
def test_a_slow_exporter_is_moved_up_and_keeps_its_records_spacing(slow_by):
    ts = ARRIVAL - (slow_by + np.random.default_rng(0).uniform(0, 15, len(ARRIVAL))) * EVERY_THIRD
    shifts = shifts_of(ts)
    assert not shifts[~EVERY_THIRD].any()
    assert len(set(shifts[EVERY_THIRD])) == 1
    assert np.abs(ts + shifts - ARRIVAL).max() < 16


def test_a_clock_that_is_slow_everywhere_is_left_alone_despite_a_few_strays():
    ts = ARRIVAL - 7200
    ts[100:110] += 7200
    assert not shifts_of(ts).any()


def test_a_slow_partition_is_moved_once_it_has_kept_pace_with_the_others():
    shifts = shifts_of(ARRIVAL - 7200, elsewhere=NOW)
    assert set(shifts[ARRIVAL < NOW + 30]) == {0}
    assert set(shifts[ARRIVAL >= NOW + 30]) == {7200}


def test_history_that_one_partition_is_still_reading_is_left_alone():
    assert not shifts_of(ARRIVAL - 7200, np.linspace(NOW, NOW + 40, len(ARRIVAL)), elsewhere=NOW).any()


def test_a_collector_that_catches_up_after_an_outage_is_left_alone():
    assert not shifts_of(ARRIVAL, np.where(ARRIVAL < NOW + 100, ARRIVAL, NOW + 7200)).any()


def test_old_records_sent_in_a_rush_are_not_squeezed_together():
    ts = np.concatenate([ARRIVAL[:100], ARRIVAL - 7200])
    shifts = shifts_of(ts, np.concatenate([ARRIVAL[:100], np.full(len(ARRIVAL), NOW + 10)]))
    assert set(shifts) == {0, 7210}
    assert np.count_nonzero(shifts) <= 601


@pytest.mark.parametrize("block", [7, 1000, 100_000])
def test_a_changed_offset_is_learned_anew_wherever_blocks_end(block):
    shifts = shifts_of(ARRIVAL - np.where(ARRIVAL < NOW + 200, 7200, 3600) * EVERY_THIRD, block=block)
    last_heard = ARRIVAL[EVERY_THIRD & (ARRIVAL < NOW + 200)][-1]
    expected = np.select([last_heard >= ARRIVAL, ARRIVAL - last_heard > 300], [7200, 3600]) * EVERY_THIRD
    assert np.array_equal(shifts, expected)
