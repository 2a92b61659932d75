import threading
from ipaddress import ip_network
from itertools import islice

import numpy as np
import pytest

from ctd_worker.demo.feed import when_due
from ctd_worker.demo.network import CYCLE_SECONDS
from ctd_worker.demo.scenario import Scenario
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.flows.addresses import format_addresses, parse_addresses
from ctd_worker.flows.native import to_json_lines
from ctd_worker.flows.records import Flows

DOCUMENTATION = ("192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32", "3fff::/20")
RESERVED = ("198.18.0.0/15", "100.64.0.0/10", "240.0.0.0/4")


@pytest.fixture(scope="module")
def flows():
    return Flows.concatenate(list(Scenario().blocks()))


def within(addresses, *networks):
    inside = np.zeros(len(addresses), bool)
    for network in map(ip_network, networks):
        first, last = parse_addresses([str(network[0]), str(network[-1])])
        inside |= ((addresses >= first) & (addresses <= last)).all(axis=1)
    return inside


def test_the_seed_decides_the_records():
    first, again, other = (to_json_lines(next(Scenario(seed).blocks())) for seed in (1, 1, 2))
    assert first == again != other


def test_no_address_is_anybodys(flows):
    assert within(np.concatenate([flows.src, flows.dst]), *DOCUMENTATION, *RESERVED).all()


def test_records_are_in_order_and_within_the_scenario(flows):
    assert (np.diff(flows.ts) >= 0).all()
    assert Scenario().start <= flows.ts[0] < flows.ts[-1] < Scenario().end


@pytest.mark.parametrize("attack", Scenario().attacks, ids=lambda attack: attack.name)
def test_an_attacks_network_sends_that_attack_and_nothing_else(flows, attack):
    sent = flows.take(within(flows.src, attack.origin))
    assert within(sent.dst, attack.target).all()
    assert (sent.ts.min(), sent.ts.max()) == pytest.approx((attack.start, attack.end), abs=0.5)
    rate = sum(stream.packets_per_second for stream in attack.streams)
    assert sent.packets.sum() / attack.seconds == pytest.approx(rate, rel=0.05)


def test_the_traffic_is_sampled_inbound_and_small(flows):
    assert (flows.sampling_rate >= 1000).all()
    assert not within(flows.src, "203.0.113.0/24", "198.51.100.0/24", "2001:db8:10::/48").any()
    assert len(flows) < 150_000, "the embedded cluster keeps little, and many tests send all of it"


def test_the_flash_crowd_swells_to_many_times_the_usual_and_is_mostly_new(flows):
    crowd = Scenario().decoys[0]
    visits = flows.take(within(flows.dst, crowd.target))
    before, rising, height = (
        visits.take((visits.ts >= crowd.start + after) & (visits.ts < crowd.start + after + 20))
        for after in (-20, 0, 40)
    )
    assert len(height) > 10 * len(before)
    assert len(rising) == pytest.approx(len(height) / 2, rel=0.2)
    known = set(format_addresses(visits.src[visits.ts < crowd.start]))
    assert len(set(format_addresses(height.src)) - known) > 0.8 * len(height)


def test_an_endless_scenario_repeats_its_attacks():
    scenario = Scenario(endless=True)
    flood = scenario.attacks[0]
    flows = Flows.concatenate(list(islice(scenario.blocks(), 24)))
    times = flows.ts[within(flows.src, flood.origin)] - flood.start
    assert set(times // CYCLE_SECONDS) == {0, 1}
    assert (times % CYCLE_SECONDS <= flood.seconds).all()


def test_scenarios_fit_the_present_and_the_warm_up():
    now, settings = 1_800_000_003.7, DetectorSettings()
    finite, endless = (Scenario.up_to(now, settings.step, 0, endless=endless) for endless in (False, True))
    assert now - settings.step < finite.end <= now
    assert endless.attacks[0].start < now < endless.attacks[0].end
    assert endless.attacks[0].start - endless.start > settings.warmup_steps * settings.step


def test_no_record_is_passed_on_before_its_time():
    class Clock(threading.Event):
        now = Scenario().start + 40

        def wait(self, timeout):
            self.now += timeout
            if self.now > Scenario().start + 70:
                self.set()

    clock, times = Clock(), []
    for batch in when_due(Scenario(endless=True).blocks(), clock, lambda: clock.now):
        assert (batch.ts <= clock.now).all()
        times += batch.ts.tolist()
    expected = Flows.concatenate(list(islice(Scenario().blocks(), 3))).ts
    assert times == expected[expected <= Scenario().start + 70].tolist()
