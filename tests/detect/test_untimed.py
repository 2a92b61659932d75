"""Records with no duration: a long flow's export is no spike, and a flood is neither hidden nor late."""

from dataclasses import replace

import numpy as np
import pytest

from ctd_worker.bounds import Shortfall
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.measure.inflow import read_inflow
from ctd_worker.detect.measure.long_flows import LongFlows
from ctd_worker.detect.measure.untimed import Exports
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.kafka.state.codec import encode_state
from tests.support.traffic import (
    DEFAULT_POLICY,
    EPOCH,
    OTHER,
    SERVER,
    THIRD,
    Traffic,
    block,
    feed,
    restored,
    seconds,
    starts,
)

SETTINGS = DetectorSettings()
VIDEO = {"sport": 41_000, "dport": 6000, "size": 1300}
BACKUP = {"proto": 6, "sport": 50_000, "dport": 22, "tcp_flags": 0x10, "size": 1500}


class Untimed(Traffic):
    """A sampling flow cache, behind a collector that drops durations."""

    def __init__(self, timeout=60, sampling=1000, end=600):
        super().__init__()
        self.timeout, self.sampling, self.end = timeout, sampling, end
        self.serve(end, THIRD)

    def flow(self, sources, start, pps, target=SERVER, *, every=None, end=None, **fields):
        """Each source sends `pps`. With `every`, it changes ports so often, unless the ports are given."""
        every, end = every or self.timeout, end or self.end
        times = np.arange(start + every, end + 0.01, every)
        senders = np.tile(sources, (len(times), 1))
        samples = self.rng.poisson(pps * every / self.sampling, len(senders))
        seen = samples > 0
        times = times.repeat(len(sources))[seen]
        self.add(times, senders[seen], target, packets=samples[seen], sampling_rate=self.sampling, **fields)
        self.parts[-1] = replace(self.parts[-1], untimed=self.parts[-1].averaged)

    def measured(self):
        """The packets a second to SERVER by the second in which each step begins, and the last state."""
        flows, exports, rates = LongFlows.none(), Exports.none(), {}
        for slab in self.slabs():
            spread, exports = exports.spread(slab, 61, SETTINGS, Shortfall())
            flowing, flows = flows.beside([spread], SETTINGS, Shortfall())
            inflow = read_inflow([spread], flowing, DEFAULT_POLICY, self.step)
            to_server = (inflow.host_addresses == block(SERVER)).all(axis=1)[inflow.hosts]
            rates[slab.step * 5 - EPOCH] = inflow.rates.packets[to_server].sum()
        return rates, exports


def between(rates, start, end):
    return [rate for time, rate in rates.items() if start <= time < end]


@pytest.mark.parametrize("sampling", [1, 100, 2000])
@pytest.mark.parametrize("timeout", [10, 15, 30, 60, 120])
def test_a_new_long_flow_counts_at_its_rate_once_others_have_shown_the_interval(timeout, sampling):
    traffic = Untimed(timeout, sampling)
    traffic.flow(traffic.pool(3), 2, 6000, OTHER, **BACKUP)
    traffic.flow(traffic.pool(1), 301, 9000, **VIDEO)
    rates, exports = traffic.measured()
    assert exports.interval(SETTINGS) == timeout // 5
    luck = 4 * (sampling / timeout / 9000) ** 0.5
    assert between(rates, 300 + timeout, 600) == pytest.approx([9000] * (60 - timeout // 5), rel=luck)


@pytest.mark.parametrize("sampling", [1, 1000])
@pytest.mark.parametrize("timeout", [10, 32, 60, 120])
def test_a_video_stream_raises_no_alarm_even_as_the_only_long_flow(timeout, sampling):
    traffic = Untimed(timeout, sampling)
    traffic.flow(traffic.pool(1), 131, 8000, **VIDEO)
    assert traffic.events() == []
    assert max(traffic.measured()[0].values()) < 1.4 * 8000 * max(timeout / 60, 1)


@pytest.mark.parametrize("rest", [10, 30, 50])
def test_the_last_record_of_a_flow_does_not_add_to_the_one_before(rest):
    traffic, peer = Untimed(), block("198.18.0.1")
    traffic.flow(peer, 131, 8000, end=191, **VIDEO)
    traffic.flow(peer, 191, 8000, every=rest, end=191 + rest, **VIDEO)
    assert max(traffic.measured()[0].values()) == pytest.approx(8000, rel=0.15)


def test_a_flow_that_two_routers_report_a_step_apart_makes_no_spike():
    traffic, peer = Untimed(), block("198.18.0.1")
    for start in (101, 106):
        traffic.flow(peer, start, 4000, **VIDEO)
    assert max(traffic.measured()[0].values()) < 1.3 * 8000


def test_a_long_flow_among_its_peers_short_ones_makes_no_spike():
    traffic, peer = Untimed(sampling=1), block("198.18.0.1")
    traffic.flow(peer, 0, 200, every=5, size=1300)
    traffic.flow(peer, 101, 8000, **VIDEO)
    assert between(traffic.measured()[0], 160, 600) == pytest.approx([8200] * 88, rel=0.1)


def test_players_who_join_together_raise_no_alarm():
    traffic = Untimed(sampling=10)
    for start in (200, 204, 208):
        traffic.flow(traffic.pool(30), start, 64, sport=50_000, dport=27_016, size=150)
    assert traffic.events() == []


@pytest.mark.parametrize("timeout", [10, 60, 120])
def test_a_flood_from_a_few_servers_is_found_with_its_first_export_and_at_its_rate(timeout):
    traffic = Untimed(timeout)
    traffic.flow(traffic.pool(3), 2, 6000, OTHER, **BACKUP)
    traffic.flow(traffic.pool(4), 301, 50_000, **VIDEO)
    [start] = starts(traffic.events())
    assert start.victim == SERVER
    assert seconds(start.time) <= 300 + timeout + 10
    assert start.traffic.packets_per_second == pytest.approx(200_000, rel=0.1)


@pytest.mark.parametrize(("sources", "sampling"), [(2000, 1000), (2000, 1), (40, 1), (40, 100)])
def test_a_flood_of_short_flows_from_many_sources_is_not_delayed(sources, sampling):
    traffic = Untimed(sampling=sampling, end=260)
    traffic.flow(traffic.pool(sources), 199.5, 25_000 / sources, every=1, sport=123, size=468)
    [start] = starts(traffic.events())
    assert (start.victim, seconds(start.time)) == (SERVER, 205)
    assert start.traffic.packets_per_second == pytest.approx(25_000, rel=0.25)


def test_short_flows_from_one_server_count_in_full_from_their_fourth_step_and_stop_with_it():
    traffic = Untimed(sampling=1, end=300)
    traffic.flow(traffic.pool(1), 199.5, 30_000, every=1, end=249.5, size=500)
    rates, _ = traffic.measured()
    assert between(rates, 215, 300) == pytest.approx([30_000] * 7 + [0] * 10, rel=0.02)


def test_what_was_learned_survives_a_restart():
    traffic = Untimed(30, end=300)
    traffic.flow(traffic.pool(3), 2, 6000, **BACKUP)
    slabs, detector = traffic.slabs(), make_detector(SETTINGS)
    feed(detector, slabs[:40])
    again = make_detector(SETTINGS, restored(detector.to_state()))
    assert again.to_state().exports.interval(SETTINGS) == 6
    assert feed(again, slabs[40:]) == feed(detector, slabs[40:])
    assert encode_state(again.to_state()) == encode_state(detector.to_state())
