"""Exporters with wrong clocks or flow caches, from their records' arrival to the events."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.event_time import feed_clocks, tardiness
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.partition_dating import UNDATED, Dating, date_block
from ctd_worker.event_time.tardiness import NOTICE
from ctd_worker.event_time.timing import Timing
from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline
from ctd_worker.stored import read_part
from tests.support.exporters import LAGS, VICTIM, Exporter, arriving
from tests.support.traffic import EPOCH

TIMING = Timing()
SFLOW = Exporter("192.0.2.1")


def date(flows, arrival, known=UNDATED, others=()):
    flows = replace(flows, origin=np.arange(len(flows)))
    return date_block(flows, arrival, arrival[-1], known, others, TIMING)


def dated_times(flows, arrival, block=100_000):
    """In one partition, whose state is stored and read back after each block."""
    known, times = UNDATED, []
    for start in range(0, len(flows), block):
        rows = slice(start, start + block)
        dated = date(flows.take(rows), arrival[rows], known)
        known = read_part(Dating, decode_state(encode_state(dated.known)), "dating")
        times.append(dated.flows.ts)
    return np.concatenate(times)


def without_receipt(flows):
    return replace(flows, received=np.full(len(flows), np.nan))


class Live:
    """Two partitions that a collector flushes every second, and that are read at once."""

    def __init__(self, exporters, end, *, shared):
        flows, owners = arriving(exporters, end)
        partitions = np.arange(len(flows)) % 2 if shared else owners > 0
        self.metrics, self.slabs, self.announced, self.events = Metrics(), [], [], []
        self.pipeline = Pipeline(
            DetectorSettings(), TIMING, self.metrics, on_step=lambda slab, _: self.slabs.append(slab)
        )
        self.pipeline.expect([0, 1])
        self.known, self.sent = [UNDATED, UNDATED], len(flows)
        for now in EPOCH + 0.3 + np.arange(end + 1):
            for partition in (0, 1):
                rows = (partitions == partition) & (now - 1 < flows.received) & (flows.received <= now)
                events = self.pipeline.accept(self._parcel(partition, without_receipt(flows.take(rows)), now))
                self.announced += [now - EPOCH for event in events if event.event == "start"]
                self.events += events

    def _parcel(self, partition, flows, now):
        other = self.known[1 - partition]
        if not len(flows):
            follows = self.known[partition].tardiness.follows_others(now, [other.tardiness])
            return Parcel(
                partition, waited=1, sealed_at=now, quiet_until=now + NOTICE if follows else -math.inf
            )
        dated = date(flows, np.full(len(flows), now), self.known[partition], [other])
        self.known[partition] = dated.known
        parcel = Parcel.of(partition, dated.flows, TIMING.step, 0, now, dated.stand_ins)
        parcel = replace(parcel, promised=dated.known.promptness.promised, quiet_until=dated.quiet_until)
        return Parcel.from_state(parcel.to_state())


@pytest.mark.parametrize("shared", [True, False], ids=["shared", "apart"])
@pytest.mark.parametrize(("lag", "begins"), [*((lag, 0) for lag in LAGS), ("both timeouts", 45)])
def test_sflow_does_not_wait_for_ipfix_and_an_attack_through_both_adds_up(lag, begins, shared):
    sflow = replace(SFLOW, flood=(70, 170, 60_000))
    live = Live(
        [sflow, Exporter("192.0.2.2", lag, begins=begins, flood=(80, 170, 40_000))], 170, shared=shared
    )
    assert len(live.announced) == 1
    assert live.announced[0] <= 76
    assert {event.victim for event in live.events} == {VICTIM}
    assert live.metrics.record_counts()["accepted"] == live.sent
    records = np.array([slab.records for slab in live.slabs])
    assert records.max() <= 1.05 * 5 * (2 * 20 + 100)
    assert records[-3:] == pytest.approx(5 * (2 * 20 + 100), rel=0.05)
    (incident,) = live.pipeline.status().incidents
    assert incident.packets_per_second == pytest.approx(100_000, rel=0.1)


def test_sflow_that_begins_later_sets_the_pace_too():
    exporters = [replace(SFLOW, begins=60, flood=(100, 110, 60_000)), Exporter("192.0.2.2", "both timeouts")]
    assert Live(exporters, 110, shared=True).announced == [pytest.approx(105.3)]


def test_traffic_that_returns_after_a_silence_is_not_late_for_the_delayed_records_before_it():
    live = Live([SFLOW, Exporter("192.0.2.2", "a burst every minute")], 60, shared=True)
    for partition in (0, 1):
        live.pipeline.accept(Parcel(partition, waited=25, sealed_at=EPOCH + 85))
    assert EPOCH + 65 < live.pipeline.first_open * 5 <= EPOCH + 85


@pytest.mark.parametrize("lag", LAGS)
def test_flow_caches_alone_are_not_delayed(lag):
    flows, _ = arriving([Exporter("192.0.2.1", lag), Exporter("192.0.2.2", "inactive timeout")], 100)
    flows = replace(flows, duration=flows.duration + 0.1)
    assert date(flows, flows.received).delayed == 0


def test_a_delay_that_is_no_longer_needed_falls_too_slowly_to_look_like_a_flood():
    flows, owners = arriving([SFLOW, Exporter("192.0.2.2", begins=1)], 900)
    stalled = (owners == 1) & (flows.ts > EPOCH + 30) & (flows.ts < EPOCH + 60)
    arrival = np.where(stalled, EPOCH + 60, flows.received)
    order = np.argsort(arrival, kind="stable")
    flows = without_receipt(flows.take(order))
    times = dated_times(flows, arrival[order])
    assert (times >= arrival[order] - 0.01).all()
    assert np.unique(times // 5, return_counts=True)[1].max() <= 1.15 * 5 * 40
    assert np.array_equal(times[-100:], flows.ts[-100:])


def corrected(ts):
    return 7200 * (ts < 100)


def goes_wrong(ts):
    return 7200 * (ts >= 100)


def jumps(ts):
    return np.where(ts < 100, 7200, 3600)


CLOCKS = {
    "two hours slow": ([7200], 0),
    "three slow": ([7200, 3600, 49 * 86_400], 0),
    "a minute apart": ([7200, 7260], 0),
    "ten minutes slow": ([600], 30),
    "two minutes slow": ([120], 30),
    "fast": ([-7200, -100], 0),
    "corrected": ([corrected], 0),
    "goes wrong": ([goes_wrong], 0),
    "jumps": ([jumps], 5),
}
"""Offsets, and the seconds of each exporter's records that may be lost to learning them."""


@pytest.mark.parametrize("receipt", [True, False], ids=["by receipt", "by Kafka's timestamp"])
@pytest.mark.parametrize("case", CLOCKS)
def test_each_exporters_clock_is_mended(case, receipt):
    offsets, learning = CLOCKS[case]
    wrong = [Exporter(f"192.0.2.{10 + n}", slow_by=offset) for n, offset in enumerate(offsets)]
    flows, _ = arriving([SFLOW, *wrong], 200)
    arrival = flows.received
    times = dated_times(flows if receipt else without_receipt(flows), arrival)
    assert np.count_nonzero(np.abs(times - arrival) > 1) <= 20 * learning * 1.1


@pytest.mark.parametrize("slow_by", [7200, -7200])
def test_a_wrong_clocks_bursts_keep_their_spacing(slow_by):
    flows, owners = arriving([SFLOW, Exporter("192.0.2.2", "a burst every minute", slow_by)], 200)
    times = dated_times(flows, flows.received)[owners == 1]
    assert np.unique(times // 5, return_counts=True)[1].max() <= 1.2 * 5 * 20


def test_clocks_that_are_all_slow_are_left_alone_unless_they_differ():
    def errors(*offsets):
        flows, _ = arriving([Exporter(f"192.0.2.{n}", slow_by=by) for n, by in enumerate(offsets)], 100)
        return (flows.received - dated_times(flows, flows.received))[flows.received > EPOCH + 32]

    assert errors(7200, 7200) == pytest.approx(7200)
    assert np.abs(errors(7200, 3600)).max() < 1


def test_an_exporter_that_holds_a_few_flows_for_minutes_has_no_slow_clock():
    flows, owners = arriving([SFLOW, Exporter("192.0.2.2")], 100)
    flows = replace(flows, ts=flows.ts - 300 * ((owners == 1) & (np.arange(len(flows)) % 7 == 0)))
    assert date(flows, flows.received).moved == 0


def test_an_old_capture_that_is_sent_in_a_rush_is_not_moved():
    flows, owners = arriving([SFLOW, Exporter("192.0.2.2", slow_by=lambda ts: 86_400 - 100 * ts)], 60)
    assert np.array_equal(dated_times(flows, flows.received)[owners == 1], flows.ts[owners == 1])


@pytest.mark.parametrize("block", [97, 1500])
def test_times_do_not_depend_on_blocks_or_restarts(block):
    caches = [Exporter(f"192.0.2.{10 + n}", lag, begins=20 * n) for n, lag in enumerate(LAGS)]
    flows, _ = arriving([SFLOW, Exporter("192.0.2.2", "both timeouts", jumps, begins=10), *caches[1::2]], 170)
    assert np.array_equal(dated_times(flows, flows.received, block), dated_times(flows, flows.received))


def test_feeds_past_the_bound_are_counted_and_the_others_still_followed(monkeypatch):
    for module in (feed_clocks, tardiness):
        monkeypatch.setattr(module, "MAX_FEEDS", 2)
    slow = [Exporter(f"192.0.2.{10 + n}", slow_by=3600 * n) for n in (1, 2, 3)]
    caches = [Exporter(f"192.0.2.{20 + n}", "short timeout") for n in range(4)]
    flows, _ = arriving([SFLOW, *slow, *caches], 20)
    dated = date(flows, flows.received)
    assert dated.unfollowed == 1 + 2
    assert len(dated.known.feed_clocks.clocks) == len(dated.known.tardiness.delays) == 2
