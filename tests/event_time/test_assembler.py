import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctd_worker.event_time import assembler as assembler_module
from ctd_worker.event_time.assembler import Assembler, StoredSteps
from ctd_worker.event_time.parcel import BLOCK_RECORDS, Parcel
from ctd_worker.event_time.timing import Timing
from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.stored import read_part
from tests.support.columns import flows_at

T0 = 1_700_000_000
DAY = 86_400
TIMING = Timing(step=5, lateness=10, idle_timeout=10)


class Stream:
    """An assembler, and all that has come out of it. Times are seconds after T0."""

    def __init__(self, partitions=1, timing=TIMING):
        self.timing = timing
        self.assembler = Assembler(timing, 10_000)
        self.assembler.expect(range(partitions))
        self.partitions = partitions
        self.slabs = []

    def send(self, times, partition=0, *, now=None, waited=0.0, block=1000):
        flows = flows_at(T0 + np.asarray(times))
        for start in range(0, len(flows), block):
            piece = flows.take(slice(start, start + block))
            self.take(Parcel.of(partition, piece, self.timing.step, waited, 0 if now is None else T0 + now))

    def wait(self, seconds, *partitions):
        for _ in range(seconds):
            for partition in partitions or range(self.partitions):
                self.take(Parcel(partition, waited=1.0))

    def take(self, parcel):
        self.slabs += self.assembler.accept(parcel)

    def finish(self, for_ever=True):
        self.slabs += self.assembler.finish(for_ever=for_ever)
        return self.assembler.take_tally()

    @property
    def closed_until(self):
        return self.assembler.first_open * self.timing.step - T0

    @property
    def records(self):
        return sum(slab.records for slab in self.slabs)


def steady(begin, end, rate=100):
    return np.arange(begin, end, 1 / rate)


def test_a_step_waits_for_the_slowest_partition_and_the_lateness():
    stream = Stream(2)
    stream.send(steady(0, 100), 0)
    assert not stream.slabs
    stream.send(steady(0, 40), 1, block=100)
    assert stream.closed_until == 25
    assert [slab.records for slab in stream.slabs] == [1000] * 5


def test_a_record_within_the_lateness_counts_and_one_beyond_it_is_late():
    stream = Stream()
    stream.send(steady(0, 60), block=100)
    stream.send([51, 20, 21, 60])
    tally = stream.finish()
    assert (tally.accepted, tally.late) == (6002, 2)
    assert tally.lateness_needed == 39


def test_an_idle_partition_holds_steps_back_only_for_the_timeout():
    stream = Stream(2)
    stream.send(steady(0, 100), 0, block=100)
    stream.wait(9, 1)
    assert not stream.slabs
    stream.wait(1, 1)
    assert stream.closed_until == 85


def test_a_new_partition_is_waited_for_and_reopens_nothing():
    stream = Stream()
    stream.send(steady(0, 50), block=100)
    stream.assembler.expect([1])
    stream.send(steady(50, 100), block=100)
    assert stream.closed_until == 35
    stream.send(steady(40, 100), 1, block=100)
    assert stream.closed_until == 85
    assert stream.finish().late == 0


def test_the_last_step_closes_when_traffic_stops():
    stream = Stream(2)
    stream.send(steady(0, 32), 0)
    stream.send(steady(0, 28), 1)
    stream.wait(19)
    assert stream.closed_until < 30
    stream.wait(1)
    assert (stream.closed_until, stream.records) == (35, 6000)


def test_after_a_silence_the_first_partition_back_does_not_make_the_others_late():
    stream = Stream(2)
    for begin in (0, 100):
        stream.send(steady(begin, begin + 100), 0)
        stream.send(steady(begin, begin + 100), 1)
        stream.wait(60)
    assert stream.finish().late == 0
    assert stream.records == 40_000


@pytest.mark.parametrize("after", [50, 100_000])
def test_a_gap_of_days_loses_nothing_and_yields_no_empty_step(after):
    stream = Stream()
    stream.send(steady(0, 20))
    stream.send(30 * DAY + np.linspace(0, 19, after))
    stream.wait(40)
    assert len(stream.slabs) == 8
    assert stream.records == 2000 + after


def test_sparse_records_days_apart_all_count():
    stream = Stream()
    stream.send(np.arange(300) * DAY, block=64)
    assert stream.finish().accepted == len(stream.slabs) == 300


@pytest.mark.parametrize("position", [0, 1, 999, 1000, 5000])
def test_one_record_49_days_ahead_moves_nothing(position):
    stream = Stream()
    stream.send(np.insert(steady(0, 100), position, 49 * DAY))
    tally = stream.finish()
    assert (tally.accepted, tally.late, tally.future) == (10_000, 0, 1)


def test_a_lone_future_record_before_a_silence_does_not_make_later_traffic_late():
    stream = Stream(2)
    stream.send(steady(0, 20), 0)
    stream.send([49 * DAY], 0)
    stream.send([49 * DAY], 1)
    stream.wait(60)
    stream.finish(for_ever=False)
    assert stream.closed_until == 20
    stream.send(steady(20, 40), 0)
    assert stream.finish(for_ever=False).late == 0
    assert stream.records == 4000


@pytest.mark.parametrize("offset", [3600, 49 * DAY, -3600, -49 * DAY])
@pytest.mark.parametrize("share", [0.05, 0.4])
def test_an_exporter_with_a_bad_clock_loses_only_its_own_records(offset, share):
    times = steady(0, 200)
    bad = np.random.default_rng(0).random(len(times)) < share
    stream = Stream()
    stream.send(times + offset * bad)
    tally = stream.finish()
    assert tally.accepted == (~bad).sum()
    assert (tally.future if offset > 0 else tally.late) == bad.sum()


def test_an_exporter_slightly_ahead_makes_nothing_late():
    times = steady(0, 200)
    stream = Stream()
    stream.send(times + 90 * (np.random.default_rng(0).random(len(times)) < 0.6))
    assert stream.finish().accepted == len(times)


def test_a_burst_of_whole_blocks_from_a_bad_clock_is_not_taken_for_a_gap():
    stream = Stream()
    stream.send(steady(0, 50))
    stream.send(DAY + np.zeros(2 * BLOCK_RECORDS))
    stream.send(steady(50, 100))
    tally = stream.finish()
    assert (tally.accepted, tally.future) == (10_000, 2 * BLOCK_RECORDS)


def test_a_partition_fed_by_a_slow_clock_alone_does_not_delay_the_rest():
    stream = Stream(2)
    for now in range(0, 60, 2):
        stream.send(steady(now, now + 2), 0, now=now, waited=2)
        stream.send(steady(now, now + 2) - 3600, 1, now=now, waited=2)
    assert stream.closed_until >= 45


def test_time_caught_by_a_wrong_clock_is_set_anew():
    stream = Stream()
    stream.send(49 * DAY + steady(0, 30), now=0)
    stream.wait(30)
    for now in range(30, 400, 2):
        stream.send(steady(now, now + 2), now=now)
    assert stream.assembler.take_tally().clock_resets == 1
    assert 380 <= stream.closed_until <= 400


def test_a_slow_majority_cannot_take_over_from_a_clock_that_is_on_time():
    stream = Stream()
    stream.send(steady(0, 2), now=0)
    for now in range(2, 700, 2):
        stream.send(np.concatenate([steady(now, now + 2, 20), steady(now, now + 2) - DAY]), now=now)
    assert stream.assembler.take_tally().clock_resets == 0
    assert stream.closed_until >= 680


def minute_bursts(stream, count):
    """Returns the late records of each burst. Bursts are unsorted, and end in the middle of a step."""
    late = []
    for minute in range(count):
        times = np.random.default_rng(minute).permutation(steady(60 * minute + 2, 60 * minute + 62))
        stream.send(times, block=2000)
        stream.wait(60)
        late.append(stream.assembler.take_tally())
    return late


def test_a_collector_that_flushes_once_a_minute_is_noticed_and_then_waited_for():
    tallies = minute_bursts(Stream(), 5)
    assert [tally.late for tally in tallies] == [0, 300, 0, 0, 0]
    assert tallies[1].burst_interval == 60


def test_with_lateness_above_the_flush_interval_nothing_is_late():
    tallies = minute_bursts(Stream(timing=Timing(lateness=70)), 4)
    assert [tally.accepted for tally in tallies] == [6000] * 4


def test_open_steps_stay_bounded_when_a_partition_never_catches_up(monkeypatch):
    monkeypatch.setattr(assembler_module, "MAX_OPEN_ROWS", 5000)
    stream = Stream(2)
    stream.send(steady(0, 200), 0)
    assert stream.records >= 14_000
    assert stream.assembler.take_tally().forced_steps == len(stream.slabs)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.randoms(use_true_random=False), st.integers(0, 100))
def test_slabs_do_not_depend_on_interleaving_or_restarts(random, seed):
    rng = np.random.default_rng(seed)
    queues = []
    for partition, rate in enumerate((2, 10, 30)):
        times = steady(0, 120, rate)
        # Jitter beyond the lateness and wild clocks, so that the verdicts have to agree too.
        times += rng.normal(0, 6, len(times)) + DAY * rng.choice([0, 1, -1], len(times), p=[0.9, 0.05, 0.05])
        flows = flows_at(T0 + times, partition)
        starts = range(0, len(flows), 120)
        queues.append([Parcel.of(partition, flows.take(slice(at, at + 120)), 5) for at in starts])

    def run(order, restarts):
        stream, pending = Stream(3), [iter(queue) for queue in queues]
        for index, partition in enumerate(order):
            stream.take(next(pending[partition]))
            if index in restarts:
                state = read_part(
                    StoredSteps, decode_state(encode_state(stream.assembler.to_state())), "steps"
                )
                stream.assembler = Assembler(TIMING, 10_000, state)
        stream.finish()
        return [encode_state(slab.to_state()) for slab in stream.slabs]

    order = [partition for partition, queue in enumerate(queues) for _ in queue]
    plain = run(order, ())
    assert len(plain) >= 24
    assert run(random.sample(order, len(order)), random.sample(range(len(order)), 3)) == plain
