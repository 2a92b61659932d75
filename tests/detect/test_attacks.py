"""Each kind of attack is reported once, in time, with the right attackers."""

import numpy as np
import pytest

from ctd_worker.detect.networks import Network
from tests.support.traffic import (
    BARE,
    DNS,
    NTP,
    OTHER,
    SERVER,
    SYN,
    THIRD,
    WEB,
    Traffic,
    assert_named,
    block,
    named,
    names,
    seconds,
    starts,
    victims,
)


def test_spoofed_flood_on_the_port_that_clients_use():
    traffic = Traffic()
    traffic.serve(550)
    flood = traffic.send(None, SERVER, 150, 200, 1500, **SYN)
    events = traffic.events()
    start, end = events[0], events[-1]
    assert victims(events) == [SERVER]
    assert (seconds(start.time), start.rule, start.spoofed) == (155, "sources", True)
    assert len(start.attackers) == 1000
    assert_named(events, flood.src)
    assert (end.event, seconds(end.time)) == ("end", 500)
    assert end.attacker_count == pytest.approx(15_000, rel=0.04)


@pytest.mark.parametrize(
    ("attack", "answer"),
    [
        (SYN, {"tcp_flags": 0x12}),
        (SYN | {"tcp_flags": 0}, {}),
        (NTP, {"proto": 1, "sport": 0, "dport": 0}),
        ({"proto": 6, "sport": 80, "tcp_flags": 0x12, "size": 44}, {"tcp_flags": 0x04}),
        ({"proto": 1, "sport": 0, "dport": 0}, {}),
        ({"proto": 17, "dport": 53}, {}),
    ],
    ids=["syn-ack", "syn-ack without flags", "port unreachable", "reset", "echo reply", "dns answers"],
)
def test_a_victim_that_answers_is_still_a_victim(attack, answer):
    traffic = Traffic()
    traffic.serve(130)
    flood = traffic.send(None, SERVER, 100, 130, 600, **attack)
    traffic.reverse(flood, **answer)
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert_named(events, flood.src)


def test_reflection_spares_the_victims_own_resolvers_and_clients():
    traffic = Traffic()
    traffic.serve(200)
    traffic.send(traffic.pool(3), SERVER, 0, 200, **DNS)
    traffic.reverse(traffic.send(None, SERVER, 0, 200, 15, **DNS))
    reflectors = traffic.pool(500)
    traffic.send(reflectors, SERVER, 150, 200, 450, **DNS)
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert named(events) == names(reflectors)
    assert not any(event.spoofed for event in events)


@pytest.mark.parametrize("fields", [NTP, BARE], ids=["with ports", "without"])
def test_a_few_heavy_sources(fields):
    traffic = Traffic()
    traffic.serve(200, newcomers=20, **(BARE if fields is BARE else {}))
    bots = traffic.pool(30)
    traffic.send(bots, SERVER, 150, 200, **(fields | {"packets": 8000}))
    events = traffic.events()
    assert [(event.victim, event.rule) for event in starts(events)] == [(SERVER, "packets")]
    assert named(events) == names(bots)


@pytest.mark.parametrize(("pool", "seconds_to_peak"), [(300, 600), (5000, 1200)])
def test_slow_ramp(pool, seconds_to_peak):
    traffic = Traffic()
    traffic.serve(700)
    reflectors = traffic.pool(pool)
    traffic.send(
        reflectors, SERVER, 100, 700, lambda time: min(pool, 1000) * (time - 100) / seconds_to_peak, **NTP
    )
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert events[-1].event == "update"
    assert_named(events, reflectors)


def test_pulses_are_one_incident():
    traffic = Traffic()
    traffic.serve(1300)
    for start in range(100, 1000, 280):
        traffic.send(None, SERVER, start, start + 10, 800, **SYN)
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert events[-1].summary.duration_seconds == 850


@pytest.mark.parametrize("fields", [NTP, SYN, BARE], ids=["reflection", "syn", "no ports"])
def test_an_attack_of_hours_is_never_learned(fields):
    traffic = Traffic(step=1200.0)
    hours = 7 if fields is BARE else 26
    traffic.serve(3600 * (hours + 6), **(BARE if fields is BARE else {}))
    traffic.send(traffic.pool(300), SERVER, 18_000, 18_000 + 3600 * hours, **(fields | {"packets": 20}))
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert (events[-1].summary.reason, events[-1].summary.duration_seconds) == ("quiet", 3600 * hours)


def test_a_long_attack_ends_on_time_though_the_day_has_begun_meanwhile():
    traffic = Traffic(step=300.0)
    traffic.send(None, SERVER, 0, 27_000, lambda time: 20 + time / 80, **WEB)
    reflectors = traffic.pool(1000)
    traffic.send(reflectors, SERVER, 4500, 24_000, **NTP)
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert events[-1].summary.duration_seconds == 19_500
    assert named(events) == names(reflectors)


@pytest.mark.parametrize("max_pairs", [250_000, 2000], ids=["whole", "shed"])
def test_a_small_attack_beside_a_huge_one(max_pairs):
    traffic = Traffic()
    traffic.serve(120)
    neighbour, reflectors = "192.0.2.11", traffic.pool(200)
    traffic.send(None, SERVER, 100, 120, 30_000, **SYN)
    traffic.send(reflectors, neighbour, 100, 120, **NTP)
    events = traffic.events(max_pairs=max_pairs)
    huge, small = starts(events)
    assert (huge.victim, small.victim) == (SERVER, neighbour)
    assert set(small.attackers) == names(reflectors)
    assert huge.traffic.packets_per_second == pytest.approx((30_000 + 330) / 5)
    assert huge.traffic.sources == pytest.approx(30_000, rel=0.1)
    assert huge.attacker_count == pytest.approx(30_000, rel=0.1)


def test_a_victim_among_countless_destinations():
    traffic = Traffic()
    traffic.serve(120)
    traffic.send(traffic.pool(1).repeat(20_000, axis=0), traffic.pool(100_000), 100, 120, **SYN)
    traffic.send(None, OTHER, 100, 120, 3000, **SYN)
    assert victims(traffic.events(max_pairs=2000)) == [OTHER]


def test_a_victim_never_seen_before_in_the_first_step_after_warm_up():
    traffic = Traffic()
    traffic.serve(80)
    traffic.send(None, OTHER, 60, 80, 400, **SYN)
    [start] = starts(traffic.events())
    assert (start.victim, seconds(start.time), start.usual.sources) == (OTHER, 65, 0)


def test_the_busiest_host_is_attacked_by_fewer_sources_than_it_has_clients():
    traffic = Traffic()
    traffic.serve(200, clients=2000, each_step=1500, newcomers=20, proto=17, dport=53, packets=1)
    bots = traffic.pool(500)
    traffic.send(bots, SERVER, 150, 200, **NTP)
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert named(events) == names(bots)
    assert 0.2 < events[0].unexplained < 0.6
    assert not traffic.events(max_fibers=0)


def test_regular_clients_are_not_named_though_the_bots_look_just_like_them():
    traffic = Traffic()
    traffic.serve(200, clients=15, each_step=5, newcomers=0)
    bots = traffic.pool(800)
    traffic.send(np.tile(bots, (3, 1)), SERVER, 150, 200, **WEB)
    assert named(traffic.events()) == names(bots)


def test_without_ports_newcomers_are_told_from_a_flood_by_their_packets():
    traffic = Traffic()
    traffic.serve(200, newcomers=40, **BARE)
    flood = traffic.send(None, SERVER, 150, 200, 800, **BARE)
    assert_named(traffic.events(), flood.src)


def test_returning_attackers_are_reported_again_and_recognised():
    traffic = Traffic()
    traffic.serve(820)
    botnet = traffic.pool(3000)
    traffic.send(botnet, SERVER, 100, 150, 1000, **NTP)
    traffic.send(traffic.pool(3000), THIRD, 200, 220, 1000, **NTP)
    traffic.send(botnet, SERVER, 500, 520, 1000, **NTP)
    traffic.send(botnet, OTHER, 800, 820, 1000, **NTP)
    first, unrelated, second, moved = starts(traffic.events())
    assert [event.victim for event in (first, second, moved)] == [SERVER, SERVER, OTHER]
    assert first.resembles is unrelated.resembles is None
    assert second.id != first.id
    assert (second.resembles.id, second.resembles.victim) == (first.id, SERVER)
    assert moved.resembles.similarity > 0.9


def test_ipv6():
    traffic = Traffic()
    traffic.serve(120)
    bots = traffic.pool(300, ipv6=True)
    traffic.send(bots, "2001:db8:ffff::53", 100, 120, **DNS)
    [start] = starts(traffic.events())
    assert (start.victim, set(start.attackers)) == ("2001:db8:ffff::53", names(bots))
    assert start.source_prefixes[0].prefix.endswith("::/48")


def test_sampled_flows_alarm_on_a_flood_but_not_on_single_samples():
    traffic = Traffic()
    traffic.serve(200, each_step=5, packets=1, sampling_rate=4096)
    traffic.send(None, OTHER, 100, 200, 8, sampling_rate=4096)
    traffic.send(None, SERVER, 150, 200, 300, sampling_rate=4096, **SYN)
    [start] = starts(traffic.events())
    assert start.victim == SERVER
    assert start.traffic.packets_per_second == pytest.approx(308 * 4096 / 5)


@pytest.mark.parametrize("synchronised", [True, False])
@pytest.mark.parametrize(("count", "pps"), [(600, 2), (48, 400)], ids=["many", "heavy"])
def test_an_attack_seen_through_an_active_timeout(synchronised, count, pps):
    traffic = Traffic()
    traffic.serve(600, each_step=1, newcomers=0, packets=1)
    bots = traffic.pool(count)
    phases = 1.0 if synchronised else np.arange(count) * 60 / count
    for export in range(180, 540, 60):
        traffic.add(export + phases, bots, SERVER, duration=60, **(NTP | {"packets": 60 * pps}))
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert seconds(events[0].time) <= 240
    assert events[-1].traffic.packets_per_second == pytest.approx(count * pps, rel=0.02)
    assert events[-1].traffic.sources == pytest.approx(count, rel=0.03)
    assert named(events) == names(bots)


@pytest.mark.parametrize(
    ("prefix", "hosts", "each_step"),
    [
        ("192.0.2.0/24", 256, 500),
        ("192.0.2.0/24", 32, 10_000),
        ("198.18.4.0/22", 1024, 600),
        ("2001:db8:7::/64", 900, 500),
    ],
    ids=["light", "every host alarms", "wider", "ipv6"],
)
def test_carpet_bombing_is_reported_once_as_a_prefix(prefix, hosts, each_step):
    traffic = Traffic()
    traffic.serve(450)
    flood = traffic.send(None, block(prefix, hosts), 100, 125, each_step, **NTP)
    events = traffic.events()
    assert victims(events) == [prefix]
    assert seconds(events[0].time) <= 110
    assert events[-1].event == "end"
    assert_named(events, flood.src)


@pytest.mark.parametrize(
    ("second", "incidents"), [("198.18.0.0/20", 1), ("198.18.0.0/21", 1), ("198.18.4.0/24", 2)]
)
def test_after_a_pause_only_a_like_carpet_is_the_same_incident(second, incidents):
    traffic = Traffic()
    traffic.serve(380)
    traffic.send(None, block("198.18.0.0/20", 4096), 100, 120, 8000, **NTP | {"packets": 40})
    traffic.send(None, block(second, Network.parse(second).size), 340, 360, 8000, **NTP | {"packets": 40})
    assert victims(traffic.events()) == ["198.18.0.0/20", second][:incidents]


def test_a_large_download_inside_a_bombed_prefix_is_no_second_incident():
    traffic = Traffic()
    traffic.send(traffic.pool(1), SERVER, 0, 120, **(WEB | {"packets": 100_000}))
    traffic.send(None, block("192.0.2.0/24", 32), 100, 120, 10_000, **NTP)
    assert victims(traffic.events()) == ["192.0.2.0/24"]


def test_a_few_heavy_sources_spread_over_a_prefix():
    traffic = Traffic()
    traffic.serve(120)
    bots = traffic.pool(40)
    traffic.send(bots.repeat(100, axis=0), block("198.18.0.0/24", 256), 100, 120, **(NTP | {"packets": 30}))
    events = traffic.events()
    assert victims(events) == ["198.18.0.0/24"]
    assert named(events) == names(bots)


@pytest.mark.parametrize(("count", "packets"), [(2000, 1), (60, 5000)], ids=["many", "heavy"])
def test_attacks_on_hosts_are_not_reported_as_their_prefix(count, packets):
    traffic = Traffic()
    traffic.send(traffic.pool(100), block("192.0.2.0/24", 50), 0, 130, 60, **WEB)
    hosts = ["192.0.2.10", "192.0.2.11", "192.0.2.12"]
    for host in hosts:
        traffic.send(traffic.pool(count), host, 100, 130, **(NTP | {"packets": packets}))
    assert sorted(victims(traffic.events())) == hosts


def test_a_host_attacked_inside_a_bombed_prefix_gets_its_own_incident():
    traffic = Traffic()
    traffic.serve(150)
    traffic.send(None, block("192.0.2.0/24", 256), 100, 150, 500, **NTP)
    traffic.send(None, SERVER, 120, 150, 5000, **SYN)
    assert victims(traffic.events()) == ["192.0.2.0/24", SERVER]
