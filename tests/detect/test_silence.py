"""Traffic that is unusual but no attack."""

from dataclasses import replace

import numpy as np
import pytest

from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings
from tests.support.traffic import (
    DNS,
    OTHER,
    SERVER,
    SYN,
    WEB,
    Traffic,
    block,
    feed,
    seconds,
    victims,
)


def test_scans():
    traffic = Traffic()
    traffic.serve(200)
    sweep = traffic.pool(5).repeat(1000, axis=0)
    traffic.send(sweep, block("198.18.0.0/22", 1024), 100, 150, **SYN)
    traffic.send(sweep[:1000], SERVER, 150, 200, proto=6, tcp_flags=2, size=44)
    assert not traffic.events()


@pytest.mark.parametrize(
    "reply",
    [{"proto": 6, "sport": 22, "tcp_flags": 0x14, "size": 40}, {"proto": 1, "sport": 0, "dport": 0}],
    ids=["resets", "unreachables"],
)
def test_replies_to_a_hosts_own_scan(reply):
    traffic = Traffic()
    traffic.serve(130)
    traffic.reverse(traffic.send(None, OTHER, 100, 130, 1000, **reply), proto=6, tcp_flags=2)
    traffic.send(block(OTHER).repeat(2000, axis=0), traffic.pool(50_000), 100, 130, **SYN)
    assert not traffic.events()


def test_backups():
    traffic = Traffic()
    traffic.serve(200)
    traffic.send(traffic.pool(40), OTHER, 100, 200, **(WEB | {"dport": 873, "packets": 50_000, "size": 1500}))
    traffic.reverse(traffic.send(traffic.pool(2), SERVER, 100, 200, packets=500_000, size=1400))
    assert not traffic.events()


@pytest.mark.parametrize(("duration", "count"), [(120, 1000), (300, 3000), (1800, 5000)])
def test_long_flows_exported_at_once(duration, count):
    traffic = Traffic()
    traffic.serve(100)
    traffic.add(3000, traffic.pool(count), OTHER, duration=duration, packets=60 * duration, size=300, proto=6)
    traffic.add(3005, traffic.pool(count), SERVER, duration=duration, packets=duration / 30)
    assert not traffic.events()


def test_connections_whose_first_export_comes_after_the_warm_up():
    traffic = Traffic()
    traffic.serve(300)
    clients = traffic.pool(2000)
    for export in range(61, 300, 60):
        traffic.add(export, clients, OTHER, duration=60, **(WEB | {"packets": 200}))
    assert not traffic.events()


def test_a_known_crowd_that_returns_and_then_moves():
    traffic = Traffic()
    traffic.serve(560)
    fleet = traffic.pool(900)
    for start, server in ((20, OTHER), (200, OTHER), (380, "203.0.113.9"), (540, "203.0.113.9")):
        traffic.send(fleet, server, start, start + 20, 450, dport=5684)
    assert not traffic.events()
    assert victims(traffic.events(max_fibers=0)) == ["203.0.113.9"]


def test_a_failover_of_clients_who_are_seldom_active_together():
    traffic = Traffic()
    clients = traffic.pool(4000)
    traffic.send(clients, SERVER, 0, 150, 400, **WEB)
    traffic.send(clients, OTHER, 150, 400, 400, **WEB)
    assert not traffic.events()


def test_a_crowd_that_returns_for_a_moment_every_few_minutes_is_learned():
    traffic = Traffic()
    traffic.serve(900)
    clients = traffic.pool(270)
    for number, start in enumerate(range(100, 900, 150)):
        traffic.send(clients[: 140 + 25 * number], OTHER, start, start + 5, proto=6, dport=445, size=46)
    assert not traffic.events(sensitivity=2)


def test_answers_to_the_public_address_of_a_nat_are_no_reflection():
    traffic = Traffic()
    traffic.serve(200)
    answers = traffic.send(None, OTHER, 100, 200, 400, **DNS)
    assert victims(traffic.events()) == [OTHER]
    traffic.reverse(replace(answers, dst=block("10.0.0.7").repeat(len(answers), axis=0)))
    assert not traffic.events()


def test_a_crowd_whose_fibers_were_evicted_is_no_news():
    traffic = Traffic()
    for server in (SERVER, OTHER, "203.0.113.9"):
        traffic.serve(400, server, clients=500, each_step=450, proto=17, packets=1)
    assert not traffic.events(max_fibers=2)


def test_daily_growth_and_fall():
    traffic = Traffic(step=180.0)
    traffic.send(
        None, SERVER, 0, 86_400, lambda time: 550 - 500 * np.cos(time * 2 * np.pi / 86_400), dport=53
    )
    assert not traffic.events()


def test_a_cold_start_on_a_busy_network():
    traffic = Traffic()
    traffic.serve(150, clients=5000, each_step=1000, newcomers=1000)
    traffic.send(None, block("198.18.0.0/24", 200), 0, 150, 1500, **WEB)
    assert not traffic.events()


def test_traffic_resumes_with_a_backlog_after_an_outage_and_attacks_are_still_seen():
    traffic = Traffic()
    traffic.send(None, SERVER, 0, 100, 300, dport=53)
    traffic.send(None, SERVER, 7200, 7205, 6000, dport=53)
    traffic.send(None, SERVER, 7205, 7300, 300, dport=53)
    traffic.send(None, OTHER, 7200, 7220, 500, **SYN)
    traffic.send(None, SERVER, 7280, 7300, 1500, **SYN)
    assert victims(traffic.events()) == [OTHER, SERVER]


def test_a_nat_gateway_that_suddenly_browses():
    traffic = Traffic()
    for fields in (DNS, {"proto": 6, "sport": 443, "tcp_flags": 0x1B, "packets": 900, "size": 1400}):
        traffic.reverse(traffic.send(None, SERVER, 0, 200, lambda time: 10 if time < 150 else 2000, **fields))
    assert not traffic.events()


def test_a_bittorrent_peer():
    traffic = Traffic()
    traffic.serve(400)
    burst = dict(zip(range(100, 400, 5), np.minimum(40 * traffic.rng.pareto(1.0, 60), 3000), strict=True))
    traffic.reverse(traffic.send(None, OTHER, 100, 400, burst.get, dport=6881, size=300))
    asked = block(OTHER).repeat(3000, axis=0)
    traffic.send(asked, traffic.pool(100_000), 100, 400, burst.get, sport=6881)
    traffic.reverse(traffic.send(traffic.pool(150), OTHER, 200, 400, dport=6881, packets=600, size=1400))
    assert max(burst.values()) > 1000
    assert not traffic.events()


def test_a_peer_that_stops_answering_is_not_under_attack():
    traffic = Traffic()
    flows = traffic.send(None, SERVER, 0, 300, 600, dport=6881)
    traffic.reverse(flows.take(slice(600 * 30)))
    assert not traffic.events()


def test_one_step_of_moderate_excess_is_not_announced():
    traffic = Traffic()
    traffic.serve(200)
    traffic.send(None, OTHER, 100, 105, 200)
    detector = make_detector(DetectorSettings())
    assert not feed(detector, traffic.slabs()[:21])
    assert not detector.status().incidents
    assert not feed(detector, traffic.slabs()[21:])


def test_lasting_growth_becomes_normal_and_an_attack_on_top_is_seen():
    traffic, step = Traffic(step=1200.0), 1200.0
    end = 3600 * 24 + 45 * step
    traffic.serve(end)
    for size in (120, 160):
        traffic.send(traffic.pool(500), SERVER, 15 * step, end, 300, dport=4000, size=size, packets=5)
    traffic.send(None, SERVER, end - step, end, 3000, **SYN)
    start, growth, attack = (event for event in traffic.events() if event.event != "update")
    assert growth.summary.reason == "growth"
    assert seconds(growth.time) - seconds(start.time) == 3600 * 24
    assert (attack.event, attack.vector.kind) == ("start", "syn_flood")
