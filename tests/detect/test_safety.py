"""A filter is safe only on evidence that the victim needs nothing that it matches."""

import pytest

from tests.support.days import DAY, Days
from tests.support.sampled import Sampled, dropped
from tests.support.traffic import OTHER, SERVER, block, names, starts, victims

GRE = {"proto": 47, "sport": 0, "dport": 0}


@pytest.fixture
def traffic():
    traffic = Sampled(1000)
    traffic.hoster(260)
    return traffic


def usable(events):
    return [rule for event in events for rule in event.filters if rule.safe or rule.safe_if_attack]


def reasons(events):
    return " ".join({rule.reason for event in events for rule in event.filters})


def test_a_trusted_partners_tunnel_is_collateral(traffic):
    partner = traffic.pool(1)
    tunnel = traffic.spray(partner, OTHER, 0, 260, 4000, (80, 1500), **GRE)
    traffic.spray(None, OTHER, 200, 260, 200_000, 600, **GRE)
    events = traffic.events(trust=tuple(names(partner)))
    assert victims(events) == [OTHER]
    assert dropped(usable(events), tunnel) == 0
    assert "traffic that is trusted" in reasons(events)


@pytest.mark.parametrize(("sizes", "safe"), [((1000, 1400), False), ((100, 300), True)])
def test_what_the_victim_needs_at_other_times_is_collateral(sizes, safe):
    traffic = Days(2)
    other_day = traffic.spray(traffic.pool(20), OTHER, 600, 1200, 3000, sizes, **GRE)
    traffic.spray(None, OTHER, DAY + 2700, DAY + 2760, 200_000, 1200, **GRE)
    events = traffic.events()
    assert {rule.safe for rule in events[-1].filters} == {safe}
    assert dropped(usable(events), other_day) == 0


@pytest.mark.parametrize(("own_pps", "safe"), [(0, True), (20_000, False)])
def test_an_ignored_host_is_collateral_unless_it_gets_only_its_part_of_the_carpet(traffic, own_pps, safe):
    traffic.spray(traffic.pool(5), "198.18.0.9", 0, 260, own_pps, 1200, sport=53)
    traffic.spray(traffic.pool(900), block("198.18.0.0", 256), 200, 260, 200_000, 1200, sport=53)
    events = traffic.events(ignore=("198.18.0.9",))
    assert victims(events) == ["198.18.0.0/24"]
    assert {rule.safe for event in events for rule in event.filters} == {safe}


@pytest.mark.parametrize("served_elsewhere", [True, False])
@pytest.mark.parametrize("rate", [200, 4096])
def test_the_players_of_a_new_server_are_never_dropped(served_elsewhere, rate):
    traffic = Sampled(rate)
    traffic.hoster(300)
    if served_elsewhere:
        traffic.players("192.0.2.50", 0, 300)
    traffic.players(OTHER, 200, 300, 900)
    events = traffic.events()
    assert victims(events) == [OTHER]
    assert not usable(events)
    assert "new to the victim" in reasons(events)


@pytest.mark.parametrize(
    ("victim", "fields", "safe"),
    [
        (block("198.18.0.0", 65_536), {"proto": 1, "sport": 0, "dport": 0}, False),
        (block("198.18.0.0", 65_536), {"sport": 123}, True),
        (OTHER, {"proto": 1, "sport": 0, "dport": 0}, True),
        (OTHER, {"sport": 0, "dport": 0}, False),
    ],
    ids=["icmp on a prefix", "reflection on a prefix", "icmp on a host", "fragments alone"],
)
def test_without_a_past_little_is_safe(traffic, victim, fields, safe):
    traffic.spray(traffic.pool(2000), victim, 0, 30, 500_000, 468, **fields)
    assert {rule.safe for event in traffic.events() for rule in event.filters} == {safe}


def vpn_that_fragments(traffic, peers, start, pps):
    traffic.spray(peers, SERVER, start, 260, pps / 2, 1500, sport=4500, dport=4500)
    traffic.spray(peers, SERVER, start, 260, pps / 2, 300, sport=0, dport=0)


def overlay(traffic, peers, start, pps):
    traffic.spray(peers, SERVER, start, 260, pps, (100, 1450), dport=6081)


@pytest.mark.parametrize("peers", [1, 3])
@pytest.mark.parametrize("tunnel", [vpn_that_fragments, overlay])
@pytest.mark.parametrize(("pps", "alarm"), [(40_000, False), (150_000, True)])
def test_a_known_peer_may_send_five_floors_and_is_not_dropped_above(traffic, tunnel, peers, pps, alarm):
    peers = traffic.pool(peers)
    tunnel(traffic, peers, 0, 70 * len(peers))
    tunnel(traffic, peers, 200, pps)
    events = traffic.events()
    assert victims(events) == [SERVER] * alarm
    assert not usable(events)


def test_a_known_peers_fragments_may_be_exported_before_their_flow(traffic):
    peer = traffic.pool(1)
    vpn_that_fragments(traffic, peer, 0, 100)
    traffic.cached(peer, SERVER, 200, 250, 18_000, 300, timeout=10, sport=0, dport=0)
    traffic.cached(peer, SERVER, 205, 255, 18_000, 1500, timeout=10, sport=4500, dport=4500)
    assert not traffic.events()


def test_strangers_that_send_the_same_are_a_flood(traffic):
    overlay(traffic, traffic.pool(3), 200, 40_000)
    assert victims(traffic.events()) == [SERVER]


@pytest.mark.parametrize("known", [True, False])
def test_udp_from_port_80_is_quic_only_from_known_servers(traffic, known):
    servers = traffic.pool(10)
    traffic.spray(servers, OTHER, 0, 260, 5000 * known, (1250, 1350), sport=80)
    traffic.spray(servers, OTHER, 200, 260, 90_000, (1250, 1350), sport=80)
    assert victims(traffic.events()) == [OTHER] * (not known)


@pytest.mark.parametrize(("own_pps", "safe"), [(40, True), (200, False)])
def test_a_safe_filter_takes_at_most_a_fiftieth_of_the_normal_packets(own_pps, safe):
    traffic = Sampled(100)
    traffic.visitors(SERVER, 0, 130, 4000)
    traffic.spray(traffic.pool(20), SERVER, 0, 130, own_pps, 600, **GRE)
    traffic.spray(None, SERVER, 120, 130, 30_000, 600, **GRE)
    [rule] = traffic.events()[-1].filters
    assert rule.usual_share == pytest.approx(own_pps / (4000 + own_pps), rel=0.3)
    assert rule.safe == safe


@pytest.mark.parametrize("served", [True, False])
def test_no_filter_is_safe_that_matches_the_requests_to_a_quiet_service(served):
    traffic = Sampled(100)
    traffic.visitors(SERVER, 0, 130, 4000)
    traffic.spray(traffic.pool(20), SERVER, 0, 130, 30 * served, (300, 500), dport=53)
    traffic.spray(None, SERVER, 120, 130, 50_000, 400, dport=53)
    [rule] = traffic.events()[-1].filters
    assert rule.usual_share < 0.02
    assert (rule.safe, "victim's services" in rule.reason) == (not served, served)


@pytest.mark.parametrize("forged", [True, False])
def test_no_filter_lists_sources_while_the_attack_forges_them(forged):
    traffic = Sampled(1000)
    traffic.players(OTHER, 0, 230)
    traffic.spray(traffic.pool(4), OTHER, 200, 230, 100_000, (60, 220), dport=30_000)
    traffic.spray(None, OTHER, 200, 230, 400_000 * forged, 60, proto=6, dport=443, tcp_flags=2)
    [start] = starts(traffic.events())
    assert start.spoofed == forged
    assert any(rule.sources for rule in start.filters) != forged
