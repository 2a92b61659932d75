"""A learned lateness, from records and their arrival times to closed steps."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ctd_worker.event_time.assembler import Assembler, StoredSteps
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.promptness import UNWATCHED, Promptness, keep_promise
from ctd_worker.event_time.timing import Timing
from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.stored import read_part
from tests.support.columns import flows_at

T0 = 1_700_000_100
LEARNED, FIXED = Timing(), Timing(lateness=10)


class Live:
    """Partitions that are read as their records arrive. Times are seconds after T0."""

    def __init__(self, timing=LEARNED, partitions=1):
        self.timing = timing
        self.assembler = Assembler(timing, 10_000)
        self.assembler.expect(range(partitions))
        self.known = [UNWATCHED] * partitions
        self.slabs, self.delays, self.carried = [], [], 0

    def send(self, ts, arrival, partition=0, block=0.25):
        """Blocks hold what arrived in `block` seconds."""
        order = np.argsort(arrival, kind="stable")
        flows, arrival = flows_at(T0 + ts[order]), T0 + arrival[order]
        for rows in np.split(np.arange(len(ts)), np.flatnonzero(np.diff(arrival // block)) + 1):
            self._send_block(flows.take(rows), arrival[rows], partition)
        return self

    def restart(self):
        state, known = decode_state(encode_state([self.assembler.to_state(), self.known]))
        self.assembler = Assembler(self.timing, 10_000, read_part(StoredSteps, state, "steps"))
        self.known = [read_part(Promptness, part, "promptness") for part in known]

    def finish(self):
        self.slabs += self.assembler.finish(for_ever=True)
        return self.assembler.take_tally()

    def _send_block(self, flows, arrival, partition):
        now, timing = arrival[-1], self.timing
        flows, carried, known = keep_promise(flows, arrival, now, self.known[partition], timing)
        self.known[partition], self.carried = known, self.carried + carried
        parcel = replace(Parcel.of(partition, flows, timing.step, sealed_at=now), promised=known.promised)
        for slab in self.assembler.accept(parcel):
            self.slabs.append(slab)
            self.delays.append(now - (slab.step + 1) * timing.step)


def steady(begin, end, rate=20):
    return np.arange(begin, end, 1 / rate)


def flow_cache(ts, rng):
    """Flows end by the inactive timeout, and from the first minute on also by the active one."""
    return ts + np.where((ts > 60) & (rng.random(len(ts)) < 0.3), 0, 15)


COLLECTORS = {
    "flow cache": flow_cache,
    "flow cache with a short timeout": lambda ts, rng: ts + (flow_cache(ts, rng) - ts) / 3,
    "monitor with timeouts by protocol": lambda ts, rng: ts + rng.choice([5, 5, 10, 60, 300], len(ts)),
    "flush once a minute": lambda ts, rng: (ts // 60 + 1) * 60 + rng.random(len(ts)) / 5,
    "two collectors": lambda ts, rng: np.where(rng.random(len(ts)) < 0.5, ts // 5 * 5 + 5, ts),
    "an exporter a minute slow": lambda ts, rng: ts + 60 * (rng.random(len(ts)) < 0.4),
}


@pytest.mark.parametrize("step", [1, 5])
def test_steps_of_records_in_order_close_within_a_second(step):
    ts = steady(0, 100)
    live = Live(Timing(step=step)).send(ts, ts + 0.05)
    assert max(live.delays[-60 // step :]) < 1
    assert (live.finish().accepted, live.carried) == (len(ts), 0)


def test_an_explicit_lateness_is_waited_for_whatever_is_promised():
    ts = steady(0, 100)
    assert min(Live(FIXED).send(ts, ts).delays) >= 10


def test_the_wait_follows_the_disorder_and_falls_again_after_it():
    ts = steady(0, 900, rate=10)
    live = Live().send(ts, ts + np.random.default_rng(0).uniform(0, 3, len(ts)) * (ts < 200))
    assert 3 < min(live.delays[10:100]) <= max(live.delays[10:100]) < 6
    assert max(live.delays[-40:]) < 1
    assert live.carried == 0


@pytest.mark.parametrize("collector", COLLECTORS)
def test_collectors_that_need_the_lateness_get_the_steps_of_a_fixed_one(collector):
    ts = steady(0, 400)
    arrival = COLLECTORS[collector](ts, np.random.default_rng(1))
    learned, fixed = (Live(timing).send(ts, arrival, block=2) for timing in (LEARNED, FIXED))
    assert learned.finish() == fixed.finish()
    assert learned.carried == 0
    assert [slab.records for slab in learned.slabs] == [slab.records for slab in fixed.slabs]


def test_history_sent_in_a_rush_does_not_slow_the_live_records_after_it():
    ts = steady(0, 320)
    assert max(Live().send(ts, np.maximum(ts, 300)).delays[-3:]) < 1


def with_stragglers():
    """A second exporter, 8 s behind, joins after a minute."""
    prompt, second = steady(0, 120), steady(52, 112)
    return np.concatenate([prompt, second]), np.concatenate([prompt, second + 8])


def test_records_that_break_a_promise_are_carried_and_teach_a_longer_wait():
    ts, arrival = with_stragglers()
    live = Live().send(ts, arrival)
    assert 0 < live.carried <= 8 * 20
    assert min(live.delays[-5:]) > 8
    assert live.finish().accepted == len(ts)


def test_a_carried_flow_keeps_its_start():
    ts = T0 + np.append(steady(0, 61), 53)
    flows, carried, _ = keep_promise(flows_at(ts), np.maximum.accumulate(ts), T0 + 61, UNWATCHED, LEARNED)
    assert carried == 1
    assert flows.ts[-1] >= T0 + 60
    assert flows.ts[-1] - flows.duration[-1] == pytest.approx(T0 + 53, abs=1e-3)


@pytest.mark.parametrize("block", [0.1, 3, 1000])
def test_slabs_do_not_depend_on_blocks_or_restarts_even_when_records_are_carried(block):
    ts, arrival = with_stragglers()

    def slabs(block, restart):
        live, early = Live(), arrival < 61
        live.send(ts[early], arrival[early], block=block)
        if restart:
            live.restart()
        live.send(ts[~early], arrival[~early], block=block).finish()
        return [encode_state(slab.to_state()) for slab in live.slabs]

    assert slabs(block, restart=True) == slabs(0.25, restart=False)


@pytest.mark.parametrize("stamp_too", [False, True])
def test_a_few_records_far_ahead_close_nothing(stamp_too):
    ts = steady(0, 100)
    arrival = ts.copy()
    ts[1000:1010] += 8
    arrival[1000:1010] += 8 * stamp_too
    flows, carried, _ = keep_promise(flows_at(T0 + ts), T0 + arrival, T0 + 100, UNWATCHED, LEARNED)
    assert carried == 0
    assert np.array_equal(flows.ts, T0 + ts)


def test_a_step_waits_for_every_partitions_promise():
    live, ts = Live(partitions=2), steady(0, 62)
    live.send(ts, ts, 0).send(ts[ts < 42], ts[ts < 42], 1)
    assert live.assembler.first_open * 5 == T0 + 40


def test_a_partition_that_wakes_loses_nothing_and_is_waited_for_between_its_bursts():
    live, ts, burst = Live(partitions=2), steady(0, 62), steady(53, 62)
    list(live.assembler.accept(Parcel(1, waited=10)))
    live.send(ts, ts).send(burst, np.full(len(burst), 62), 1)
    tally = live.assembler.take_tally()
    assert (tally.accepted, tally.carried) == (len(ts) + len(burst), 7 * 20)

    list(live.assembler.accept(Parcel(1, waited=10)))
    live.send(ts + 62, ts + 62)
    assert min(live.delays[-5:]) >= 10


def test_a_block_is_due_only_while_promises_are_made():
    ts = steady(0, 62)
    assert Live().send(ts, ts).known[0].due(LEARNED) == pytest.approx(T0 + 65.1, abs=1e-3)
    assert Live().send(ts, ts).send(ts + 62, ts + 80).known[0].due(LEARNED) == math.inf
    assert UNWATCHED.due(LEARNED) == math.inf
