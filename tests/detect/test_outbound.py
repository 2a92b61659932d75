"""Which traffic that leaves the network is an attack."""

import numpy as np
import pytest

from tests.support.outgoing import HOST, HOST_6, TARGET, TARGET_6, Hoster
from tests.support.sampled import ACK, PUSH, SYN_FLAG, dropped
from tests.support.traffic import block, seconds, starts

SYNS = {"proto": 6, "dport": 80, "tcp_flags": SYN_FLAG}
ACKS = {"proto": 6, "dport": 443, "tcp_flags": ACK}
PORTLESS = {"sport": 0, "dport": 0}
BEGIN, END = 70, 150

FLOODS = {
    "SYNs over a /12": (HOST, "45.16.0.0/12", 200_000, 44, SYNS, "syn_flood"),
    "SYNs over an IPv6 /32": (HOST_6, "2a00:1::/32", 200_000, 64, SYNS, "syn_flood"),
    "a thin SYN flood": (HOST, TARGET, 40_000, 60, SYNS, "syn_flood"),
    "UDP from random ports": (HOST, TARGET, 80_000, 1400, {"dport": 27015}, "udp_flood"),
    "UDP from one socket to port 80": (
        HOST,
        TARGET,
        80_000,
        1400,
        {"sport": 40001, "dport": 80},
        "udp_flood",
    ),
    "UDP of any size to any port": (HOST_6, TARGET_6, 80_000, (64, 1024), {"sport": 40001}, "udp_flood"),
    "small UDP in one flow": (HOST, TARGET, 80_000, 60, {"sport": 40001, "dport": 3074}, "udp_flood"),
    "UDP to port 443": (HOST, TARGET, 90_000, 1200, {"dport": 443}, "udp_flood"),
    "UDP over a /24": (HOST, "203.0.113.0/24", 200_000, 540, {}, "udp_flood"),
    "UDP from one socket over a /16": (HOST, "45.16.0.0/16", 200_000, 540, {"sport": 40001}, "udp_flood"),
    "UDP over a /8": (HOST, "45.0.0.0/8", 200_000, 540, {}, "udp_flood"),
    "bare ACKs": (HOST, TARGET, 150_000, 40, ACKS, "tcp_flood"),
    "ACKs with filler to any port": (HOST, TARGET, 150_000, 552, {"proto": 6, "tcp_flags": ACK}, "tcp_flood"),
    "ACKs over a /20": (HOST, "45.16.0.0/20", 150_000, 40, ACKS, "tcp_flood"),
    "pings": (HOST, TARGET, 60_000, 84, {"proto": 1, **PORTLESS}, "icmp_flood"),
    "IPv6 pings": (HOST_6, TARGET_6, 60_000, 1280, {"proto": 58, **PORTLESS}, "icmp_flood"),
    "GRE": (HOST, TARGET, 80_000, 578, {"proto": 47, **PORTLESS}, "unknown"),
    "an abused amplifier": (HOST, TARGET, 90_000, 1428, {"sport": 11211}, "other_reflection"),
}
VIEWS = {"sFlow 1:1,000": (1000, None), "sFlow 1:8,192": (8192, None), "NetFlow": (2000, 60)}


@pytest.mark.parametrize(("rate", "timeout"), VIEWS.values(), ids=VIEWS)
def test_each_flood_is_one_certain_incident_whose_filters_match_it(rate, timeout):
    for name, (host, target, pps, size, fields, vector) in FLOODS.items():
        network = Hoster(END, rate)
        flood = network.out(host, target, BEGIN, END, pps, size, **fields)
        if timeout:
            export(network, timeout)
        events = starts(network.outgoing())
        found = [(each.victim, each.attackers, each.vector.kind, each.doubtful) for each in events]
        assert found == [(target, [host], vector, False)], name
        assert seconds(events[0].time) <= BEGIN + 35 + (timeout or 0), name
        assert dropped([each for each in events[0].filters if each.safe], flood) > 0.95, name


def export(network, timeout):
    """As a flow cache does: a long flow in one record for each timeout, and a lone sample by itself."""
    flows = network.flows()
    keys = np.column_stack(
        [flows.src, flows.dst, flows.sport, flows.dport, (flows.ts // timeout).astype("u8")]
    )
    _, record, samples = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    is_long = samples[record.ravel()] > 2
    network.parts = [flows.take(np.flatnonzero(is_long))] if is_long.any() else []
    if network.parts:
        network.export_flows(timeout)
    network.parts.append(flows.take(np.flatnonzero(~is_long)))


@pytest.mark.parametrize("name", ["SYNs over a /12", "UDP from random ports", "bare ACKs", "pings", "GRE"])
def test_a_flood_that_runs_from_the_start_is_found_and_stays_open(name):
    host, target, pps, size, fields, _ = FLOODS[name]
    network = Hoster(200, 4096)
    network.out(host, target, 0, 200, pps, size, **fields)
    events = network.outgoing()
    assert [each.victim for each in starts(events)] == [target]
    assert seconds(events[0].time) <= 30
    assert seconds(events[-1].time) > 130


def backups(network):
    server = block(TARGET)
    for host, count in (("192.0.2.20", 1), ("192.0.2.21", 40)):
        upload = {"proto": 6, "dport": 22, "tcp_flags": PUSH}
        yield network.connections(host, server.repeat(count, 0), BEGIN, END, 300_000, 1500, **upload)
    yield network.connections("192.0.2.22", server, BEGIN, END, 150_000, 1420, dport=51820)
    yield network.out("192.0.2.23", TARGET, BEGIN, END, 150_000, 1438, proto=50, **PORTLESS)
    yield network.out("192.0.2.24", TARGET, BEGIN, END, 150_000, (76, 1500), proto=47, **PORTLESS)


def downloads(network):
    for number, count in enumerate((1, 8, 32)):
        servers = block(TARGET).repeat(count, 0)
        yield network.connections(f"192.0.2.{30 + number}", servers, BEGIN, END, 120_000, 52, **ACKS)


def servers(network):
    for number, clients in enumerate((network.pool(800), network.within("45.16.0.0/14", 800))):
        hosts = (f"192.0.2.{40 + 10 * number + each}" for each in range(10))
        for size, service in (
            ((52, 1500), {"proto": 6, "sport": 443, "tcp_flags": PUSH}),
            (52, {"proto": 6, "sport": 8080, "tcp_flags": ACK}),
            (1350, {"sport": 443}),
            ((150, 700), {"sport": 7777}),
            (1344, {"sport": 9000}),
            ((900, 1450), {"sport": 51820}),
            ((900, 1250), {}),
        ):
            yield network.connections(next(hosts), clients, BEGIN, END, 150_000, size, **service)


def resolver(network):
    authorities = network.pool(3000)[network.rng.zipf(1.3, 50_000) % 3000]
    yield network.out(HOST, authorities, BEGIN, END, 80_000, (65, 100), dport=53)
    yield network.out(HOST, network.pool(5000), BEGIN, END, 80_000, (80, 1200), sport=53)


def carrier_nat(network):
    caches, web = network.within("45.16.0.0/24", 12), network.pool(5000)
    yield network.out(HOST, caches, BEGIN, END, 60_000, 52, **ACKS)
    yield network.out(HOST, caches, BEGIN, END, 40_000, (60, 90), dport=443)
    yield network.out(HOST, web, BEGIN, END, 90_000, (52, 900), **ACKS | {"tcp_flags": PUSH})
    yield network.out(HOST, web, BEGIN, END, 14_000, 60, **SYNS)
    yield network.out(HOST, web, BEGIN, END, 30_000, (100, 1400))


def answers_to_floods(network):
    for sources in (network.pool(100_000), network.pool(8)):
        for size, answer in (
            (44, {"proto": 6, "sport": 8443, "tcp_flags": 0x12}),
            (40, {"proto": 6, "tcp_flags": 0x14}),
            (40, {"proto": 6, "tcp_flags": 0x04}),
            (576, {"proto": 1, **PORTLESS}),
            ((100, 1400), {"sport": 53}),
            (120, {"sport": 30_000}),
        ):
            yield network.out(HOST, sources, BEGIN, END, 150_000, size, **answer)


def conference(network):
    for host in (f"192.0.2.{100 + each}" for each in range(50)):
        yield network.connections(host, block(TARGET).repeat(3, 0), BEGIN, END, 3000, (200, 1200), dport=8801)
        yield network.connections(host, block("203.0.113.10").repeat(6, 0), BEGIN, END, 5000, 52, **ACKS)


def calls(network):
    ports = {name: network.ports(600) // 2 * 2 for name in ("sport", "dport")}
    yield network.spray(block(HOST).repeat(600, 0), TARGET, BEGIN, END, 30_000, 200, **ports)


@pytest.mark.parametrize("rate", [1000, 8192])
@pytest.mark.parametrize(
    "story", [backups, downloads, servers, resolver, carrier_nat, answers_to_floods, conference, calls]
)
def test_wanted_traffic_raises_nothing_though_only_the_way_out_is_seen(story, rate):
    network = Hoster(END, rate)
    assert sum(map(len, story(network))) > 200
    assert [(each.attackers, each.excess) for each in starts(network.outgoing())] == []


@pytest.mark.parametrize("story", [servers, carrier_nat, backups])
def test_a_flood_is_found_beside_the_wanted_traffic_of_its_host(story):
    network = Hoster(END, 4096)
    host = {servers: "192.0.2.43", carrier_nat: HOST, backups: "192.0.2.20"}[story]
    list(story(network))
    network.out(host, "198.51.100.7", 100, END, 60_000, 44, **SYNS)
    network.out(host, "198.51.100.7", 100, END, 60_000, 540)
    events = network.outgoing()
    assert [(each.victim, each.attackers) for each in starts(events)] == [("198.51.100.7", [host])]
    assert {each.protocol for each in events[-1].filters if each.safe} == {6, 17}


def test_a_flow_that_may_be_a_tunnel_is_doubtful_unless_it_is_answered_or_very_fast():
    def doubts(pps, *, answered):
        network = Hoster(END)
        flows = network.out(HOST, TARGET, BEGIN, END, pps, 1400, sport=40001, dport=40002)
        if answered:
            network.reverse(flows.take(slice(None, None, 10)))
        return [(each.doubtful, each.filters[0].safe) for each in starts(network.outgoing())]

    assert doubts(80_000, answered=False) == [(True, False)]
    assert doubts(400_000, answered=False) == [(False, True)]
    assert doubts(400_000, answered=True) == []


def test_one_flow_of_acknowledgements_is_reported_where_its_data_would_be_seen_and_is_not():
    def incidents(*, with_data):
        network = Hoster(END)
        network.visitors("192.0.2.10", 0, END, 4000)
        acknowledgements = network.out(HOST, TARGET, BEGIN, END, 150_000, 40, sport=40001, **ACKS)
        if with_data:
            network.reverse(acknowledgements)
        return [each.doubtful for each in starts(network.outgoing())]

    assert (incidents(with_data=False), incidents(with_data=True)) == ([True], [])


@pytest.mark.parametrize(("size", "fields"), [(44, SYNS), (540, {"sport": 40001, "dport": 80}), (540, {})])
def test_hosts_that_each_stay_under_the_floor_are_named_if_they_flood_one_address(size, fields):
    def named(targets):
        network = Hoster(END)
        for host, target in zip(hosts, targets, strict=True):
            network.out(host, target, BEGIN, END, 5000, size, **fields)
        return sorted(each.attackers[0] for each in starts(network.outgoing()))

    hosts = [f"192.0.2.{100 + each}" for each in range(20)]
    assert named([TARGET] * 20) == hosts
    assert named([f"203.0.113.{each}" for each in range(20)]) == []


def test_errors_to_one_attacker_are_excused_by_its_flood_but_no_flood_by_its_victims_errors():
    victim, attacker = Hoster(END), Hoster(END)
    victim.reverse(victim.out(TARGET, HOST, BEGIN, END, 80_000, 540), proto=1, **PORTLESS)
    attacker.reverse(attacker.out(HOST, TARGET, BEGIN, END, 80_000, 540), proto=1, **PORTLESS)
    assert victim.outgoing() == []
    assert len(starts(attacker.outgoing())) == 1


def test_a_spray_keeps_its_rate_when_pairs_are_shed():
    network = Hoster(30, 100)
    network.out(HOST, "45.16.0.0/12", 10, 30, 200_000, 44, **SYNS)
    [start] = starts(network.outgoing(max_pairs=500))
    assert start.victim == "45.16.0.0/12"
    assert start.traffic.packets_per_second == pytest.approx(200_000, rel=0.25)
