"""Floods in sampled traffic are found by their rate, whoever sends them."""

import numpy as np
import pytest

from ctd_worker.detect.settings import RateLimit
from tests.support.sampled import ACK, Sampled, dropped
from tests.support.traffic import OTHER, SERVER, assert_named, block, named, names, seconds, starts, victims

FLOODS = {
    "one server": (1, 80_000, 1400, {"dport": 9000}, "udp_flood"),
    "a dozen servers": (12, 200_000, (600, 1300), {}, "udp_flood"),
    "small packets": (5, 90_000, 46, {"dport": 80}, "udp_flood"),
    "ssdp": (300, 60_000, (280, 360), {"sport": 1900}, "other_reflection"),
    "an unlisted reflector": (200, 60_000, 900, {"sport": 33_333}, "udp_flood"),
    "syn": (400, 80_000, (40, 60), {"proto": 6, "dport": 443, "tcp_flags": 2}, "syn_flood"),
    "syn-ack": (400, 80_000, 44, {"proto": 6, "sport": 80, "tcp_flags": 0x12}, "other_reflection"),
    "resets": (200, 80_000, 40, {"proto": 6, "dport": 443, "tcp_flags": 4}, "tcp_flood"),
    "icmp": (200, 50_000, 84, {"proto": 1, "sport": 0, "dport": 0}, "icmp_flood"),
    "gre": (200, 60_000, 600, {"proto": 47, "sport": 0, "dport": 0}, "unknown"),
    "esp": (3, 60_000, 1200, {"proto": 50, "sport": 0, "dport": 0}, "unknown"),
}


@pytest.mark.parametrize("flood", FLOODS)
def test_a_flood_is_found_at_once_with_its_senders_and_its_filters(flood):
    count, pps, size, fields, vector = FLOODS[flood]
    traffic = Sampled()
    clients = traffic.hoster(150)
    attack = traffic.spray(traffic.pool(count), SERVER, 100, 150, pps, size, **fields)
    events = traffic.events()
    [start] = starts(events)
    assert (start.victim, start.rule, start.vector.kind, seconds(start.time)) == (
        SERVER,
        "packets",
        vector,
        105,
    )
    assert start.vector.protocol == fields.get("proto", 17)
    assert dropped(start.filters, attack) > 0.95
    assert dropped(start.filters, clients) < 0.03
    assert len(named(events) & names(attack.src)) >= 0.95 * count
    assert len(named(events) - names(attack.src)) <= 0.02 * count
    assert not any(event.spoofed for event in events)
    assert start.excess.limit < start.excess.measured
    assert start.excess.measured == pytest.approx(
        pps * (8 * np.mean(size) if "bits" in start.excess.unit else 1), rel=0.25
    )


@pytest.mark.parametrize(("rate", "step"), [(100, 5.0), (8192, 5.0), (8192, 1.0)])
def test_a_thin_flood_gathers_samples_over_several_steps(rate, step):
    traffic = Sampled(rate, step)
    traffic.hoster(360)
    traffic.spray(traffic.pool(500), SERVER, 300, 360, 25_000, 480, sport=123)
    assert victims(traffic.events()) == [SERVER]


def test_a_few_servers_behind_an_active_timeout_have_their_true_rate():
    traffic = Sampled()
    traffic.hoster(500)
    servers = traffic.pool(6)
    for lag, server in enumerate(servers):
        traffic.cached(server[None], SERVER, 100 + 9 * lag, 310, 50_000, 1300)
    traffic.visitors(SERVER, 500, 650, 4000)
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert named(events) == names(servers)
    assert events[-1].summary.peak.packets_per_second == pytest.approx(304_000, rel=0.1)


@pytest.mark.parametrize(
    "fields",
    [
        {"dport": 9000},
        {"proto": 6, "sport": 443, "tcp_flags": ACK},
        {"proto": 6, "dport": 443, "tcp_flags": ACK},
    ],
    ids=["udp", "ack from 443", "ack to 443"],
)
@pytest.mark.parametrize("size", [52, 1400])
def test_clients_that_r_knows_cannot_flood_another_host(fields, size):
    traffic = Sampled()
    clients = traffic.pool(300)
    traffic.visitors(SERVER, 0, 110, 200_000, clients)
    traffic.spray(
        traffic.pool(8), block("203.0.113.0", 9), 0, 110, 90_000, 1400, proto=6, sport=443, tcp_flags=ACK
    )
    traffic.spray(clients, OTHER, 100, 110, 6e6, size, **fields)
    events = traffic.events()
    assert [(start.victim, seconds(start.time)) for start in starts(events)] == [(OTHER, 105)]
    assert named(events) == names(clients)


@pytest.mark.parametrize("fields", [{"dport": 443}, {"sport": 443}, {}], ids=["to", "from", "random ports"])
@pytest.mark.parametrize("flags", [ACK, 0], ids=["flags", "no flags"])
def test_a_moderate_ack_flood_is_told_from_visitors_by_its_mix(fields, flags):
    traffic = Sampled()
    traffic.hoster(150)
    traffic.spray(None, SERVER, 100, 150, 120_000, 40, proto=6, tcp_flags=flags, **fields)
    assert victims(traffic.events()) == [SERVER]


def test_bots_that_complete_their_connections_are_told_from_a_crowd_by_coming_back():
    traffic = Sampled(1000)
    traffic.hoster(170)
    bots = traffic.pool(1500)
    traffic.visitors(SERVER, 100, 170, 60_000, bots, packets_each=10)
    traffic.visitors(OTHER, 100, 170, 60_000, packets_each=10)
    events = traffic.events()
    [start] = starts(events)
    assert (start.victim, start.excess.unit) == (SERVER, "connections_per_second")
    assert len(named(events) & names(bots)) > 0.98 * len(named(events)) > 500
    assert not any(rule.safe for rule in start.filters)


@pytest.mark.parametrize("flood", ["one server", "small packets", "ssdp", "syn", "gre"])
def test_a_flood_under_way_at_the_start_is_not_learned(flood):
    count, pps, size, fields, _ = FLOODS[flood]
    fields = fields | {"dport": 9000} if flood == "small packets" else fields
    traffic = Sampled()
    traffic.hoster(630)
    traffic.spray(traffic.pool(count), SERVER, 0, 300, pps, size, **fields)
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert seconds(events[0].time) <= 30
    assert seconds(events[-1].time) == 600


def test_a_flood_from_the_start_that_is_first_exported_after_the_warm_up():
    traffic = Sampled()
    traffic.hoster(200)
    traffic.cached(traffic.pool(40), SERVER, 10, 190, 150_000, 1400, sport=11211)
    traffic.cached(traffic.pool(1), OTHER, 10, 190, 60_000, 871.3, proto=50, sport=0, dport=0)
    assert victims(traffic.events()) == [SERVER]


def test_a_small_forged_flood_under_way_at_the_start():
    traffic = Sampled(1)
    traffic.serve(100)
    traffic.spray(None, SERVER, 0, 100, 150, 44, proto=6, dport=443, tcp_flags=2)
    events = traffic.events()
    assert victims(events) == [SERVER]
    assert seconds(events[-1].time) > 70


def test_a_second_attack_is_announced_at_once_and_changes_the_filters():
    traffic = Sampled()
    traffic.hoster(260)
    first = traffic.spray(traffic.pool(200), SERVER, 100, 260, 300_000, 480, sport=123)
    second = traffic.spray(traffic.pool(200), SERVER, 200, 260, 40_000, 600, proto=47, sport=0, dport=0)
    events = traffic.events()
    before, news = ([event for event in events if seconds(event.time) <= time][-1] for time in (200, 205))
    assert (news.id, news.event, seconds(news.time)) == (events[0].id, "update", 205)
    assert [dropped(before.filters, flood) for flood in (first, second)] == [1, 0]
    assert [dropped(news.filters, flood) for flood in (first, second)] == [1, 1]


@pytest.mark.parametrize(
    "prefix", ["198.18.16.0/20", "198.18.0.0/16", "198.18.8.0/22", "2001:db8:0:7::/64", "2001:db8:5::/48"]
)
def test_a_thin_carpet_is_one_incident_on_its_own_prefix(prefix):
    traffic = Sampled()
    traffic.hoster(140)
    traffic.visitors(block("198.18.0.0", 65_536), 0, 140, 50_000)
    hosts = block(prefix, 1 << 32 - int(prefix[-2:]) if "." in prefix else 5000)
    if prefix.endswith("/48"):
        hosts[:, 0] += traffic.rng.integers(0, 1 << 16, len(hosts), np.uint64)
    reflectors = traffic.pool(700)
    traffic.spray(reflectors, hosts, 100, 140, 150_000, (1100, 1450), sport=53)
    events = traffic.events()
    assert victims(events) == [prefix]
    assert_named(events, reflectors)
    assert all(event.traffic.sources <= 700 + 200 for event in events)


def test_two_carpets_in_one_network_do_not_make_all_of_it_a_victim():
    traffic = Sampled()
    traffic.hoster(120)
    for prefix in ("198.18.3.0/24", "198.18.200.0/24"):
        traffic.spray(traffic.pool(300), block(prefix, 256), 100, 120, 100_000, 480, sport=123)
    assert sorted(victims(traffic.events())) == ["198.18.200.0/24", "198.18.3.0/24"]


def test_answers_to_forged_neighbours_are_no_carpet():
    traffic = Sampled()
    traffic.hoster(130)
    forged = traffic.spray(
        block("198.18.0.0", 65_536), SERVER, 100, 130, 400_000, 60, proto=6, dport=443, tcp_flags=2
    )
    traffic.reverse(forged, tcp_flags=0x12)
    assert victims(traffic.events()) == [SERVER]


def test_forged_sources_are_called_so_once_there_are_enough_to_tell():
    traffic = Sampled()
    traffic.hoster(180)
    traffic.spray(None, SERVER, 100, 180, 60_000, 44, proto=6, dport=443, tcp_flags=2)
    traffic.spray(traffic.pool(20_000), OTHER, 100, 180, 60_000, 44, proto=6, dport=443, tcp_flags=2)
    events = traffic.events()
    assert [event.spoofed for event in events if event.victim == SERVER][-1]
    assert {event.spoofed for event in events if event.victim == OTHER} == {False}


@pytest.mark.parametrize(
    ("floors", "expected"),
    [
        ([], [SERVER, OTHER]),
        ([RateLimit("0.0.0.0/0", 1e6, 1e10)], []),
        ([RateLimit("192.0.2.0/24", 1e6, 1e10)], [OTHER]),
        ([RateLimit("0.0.0.0/0", pps=1e6), RateLimit("192.0.2.0/24", bps=1e10)], [OTHER]),
        ([RateLimit("203.0.113.0/24", pps=500)], [SERVER, OTHER, "203.0.113.5"]),
    ],
    ids=["default", "everywhere", "one network", "each unit by itself", "lower"],
)
def test_floors(floors, expected):
    traffic = Sampled(100)
    traffic.hoster(110)
    traffic.spray(traffic.pool(900), SERVER, 100, 110, 70_000, 480, sport=123)
    traffic.spray(traffic.pool(900), OTHER, 100, 110, 60_000, 480, sport=123)
    traffic.spray(traffic.pool(2), "203.0.113.5", 100, 110, 2000, 480, sport=123)
    assert victims(traffic.events(floors=tuple(floors))) == expected


@pytest.mark.parametrize("export", ["packets", "flows"])
def test_counters_repeated_as_reverse_counters_are_no_answers(export):
    traffic = Sampled()
    traffic.hoster(200)
    send = traffic.spray if export == "packets" else traffic.cached
    traffic.reverse(
        send(traffic.pool(20), SERVER, 100, 200, 100_000, 1400, sport=53, dport=4000), mirror=True
    )
    assert victims(traffic.events(protect=("192.0.2.0/24",))) == [SERVER]
