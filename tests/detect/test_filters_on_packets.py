"""Filters are made from records and applied to packets, whose lengths and headers the records blur."""

import pytest

from ctd_worker.detect.routers import keys_of
from ctd_worker.flows.records import Flows
from tests.support.sampled import ACK, Sampled, dropped
from tests.support.traffic import OTHER, SERVER, starts

ONSET, END = 200, 230
GAME_PORT = 30_000


@pytest.fixture
def traffic():
    """A web server at `SERVER` and a game at `OTHER`, whose packets are its `good` ones."""
    traffic = Sampled(500)
    traffic.good = {SERVER: traffic.hoster(END), OTHER: traffic.players(OTHER, 0, END)}
    return traffic


def flood(traffic, target, size, sources=None, pps=100_000, **fields):
    return traffic.spray(sources, target, ONSET, END, pps, size, **fields)


def from_bots(traffic, target, size, count=150, **fields):
    return flood(traffic, target, size, traffic.pool(count), sport=traffic.ports(count), **fields)


def outcome(traffic, attack, **options):
    """The latest filters, and the share that the safe ones drop. None may lie or cut off a client."""
    events = traffic.events(**options)
    [start] = starts(events)
    for event in events:
        assert dropped([rule for rule in event.filters if rule.safe], traffic.good[start.victim]) < 0.01
    filters = events[-1].filters
    for rule in filters:
        assert rule.attack_share == pytest.approx(dropped([rule], attack), abs=0.1)
    return filters, dropped([rule for rule in filters if rule.safe or rule.safe_if_attack], attack)


def stopped(traffic, attack, **options):
    return outcome(traffic, attack, **options)[1]


@pytest.mark.parametrize("overhead", [0, 14, 26])
@pytest.mark.parametrize("length", [1400, 380])
def test_a_frames_length_is_not_taken_for_the_packets(traffic, length, overhead):
    attack = flood(traffic, OTHER, length, dport=GAME_PORT)
    traffic.export_frames(overhead)
    assert stopped(traffic, attack) == 1


def test_a_padded_frame_may_hold_any_short_packet(traffic):
    attack = flood(traffic, SERVER, 30, dport=7000)
    traffic.export_frames(18)
    assert stopped(traffic, attack) == 1


def test_the_clients_frames_are_shorter_than_they_seem_too(traffic):
    # The flood's frames have 84 bytes and the players' from 86, but the range for the flood begins at 58.
    traffic.good[OTHER] = traffic.spray(traffic.pool(40), OTHER, 0, END, 3000, (60, 74), dport=53)
    attack = flood(traffic, OTHER, 58, dport=53)
    traffic.export_frames(26)
    assert stopped(traffic, attack) == 0


@pytest.mark.parametrize("bots", [3, 150])
def test_a_range_covers_the_sizes_behind_the_means(traffic, bots):
    attack = from_bots(traffic, SERVER, (40, 1300), bots, dport=7000)
    traffic.export_flows()
    assert stopped(traffic, attack) > 0.98


def test_whole_means_are_one_size_which_spares_the_players(traffic):
    attack = from_bots(traffic, OTHER, 900, dport=GAME_PORT)
    traffic.export_flows()
    assert stopped(traffic, attack) == 1


def test_large_packets_may_hide_in_the_means_of_the_victims_clients():
    traffic = Sampled(20)
    staff = {"sources": traffic.pool(6), "sport": traffic.ports(6), "dport": 51820, "target": OTHER}
    parts = [
        traffic.spray(start=0, end=END, pps=pps, size=size, **staff)
        for pps, size in ((1700, 90), (300, 1420))
    ]
    traffic.good = {OTHER: Flows.concatenate(parts)}
    attack = from_bots(traffic, OTHER, 1420, dport=51820, pps=40_000)
    traffic.export_flows()
    assert stopped(traffic, attack) == 0


@pytest.mark.parametrize("header", [{"proto": 17}, {"proto": 6, "tcp_flags": 2}], ids=["udp", "tcp"])
def test_whole_packets_between_the_ports_0_are_no_fragments(traffic, header):
    attack = traffic.read_from_headers(flood(traffic, SERVER, 60, sport=0, dport=0, **header))
    [rule], share = outcome(traffic, attack)
    assert (share, rule.fragment) == (1, None)


def test_first_fragments_are_matched_by_port_and_later_ones_as_fragments(traffic):
    victim, reflectors = "2001:db8::5", traffic.pool(300, ipv6=True)
    traffic.good[victim] = traffic.visitors(victim, 0, END, 2000, traffic.pool(500, ipv6=True))
    first = flood(traffic, victim, 1496, reflectors, sport=389)
    later = flood(traffic, victim, 1100, reflectors, proto=44, sport=0, dport=0)
    assert stopped(traffic, Flows.concatenate([first, later])) == 1


def test_udp_to_a_port_that_serves_only_tcp(traffic):
    traffic.good[SERVER] = traffic.spray(
        None, SERVER, 0, END, 2000, (52, 1500), proto=6, dport=25, tcp_flags=ACK
    )
    assert stopped(traffic, flood(traffic, SERVER, (30, 1400), dport=25)) == 1


@pytest.mark.parametrize("port", [1900, 47808])
def test_a_reflection_from_a_high_port_with_the_players_sizes(traffic, port):
    attack = flood(traffic, OTHER, (80, 200), traffic.pool(2000), sport=port, dport=GAME_PORT)
    assert stopped(traffic, attack) > 0.98


@pytest.mark.parametrize(("sizes", "share"), [((32, 1100), 1), ((32, 500, 1400), 1), ((32, 150, 900), 2 / 3)])
def test_distinct_sizes_on_either_side_of_the_players(traffic, sizes, share):
    attack = Flows.concatenate([flood(traffic, OTHER, size, dport=GAME_PORT) for size in sizes])
    assert stopped(traffic, attack) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize(
    ("flags", "size", "share"),
    [
        (0x02, 400, 1),
        (0x3F, 40, 1),
        (0x00, 40, 1),
        (0x03, 40, 1),
        (0x16, 40, 1),
        (0x02, 60, 0),
        (0xC2, 60, 0),
    ],
    ids=["syn with data", "all", "none", "syn fin", "syn rst ack", "syn", "syn with ecn"],
)
def test_tcp_that_no_client_sends_is_dropped_at_a_served_port(traffic, flags, size, share):
    attack = flood(traffic, SERVER, size, proto=6, dport=443, tcp_flags=flags, pps=200_000)
    assert stopped(traffic, traffic.read_from_headers(attack)) == share


@pytest.mark.parametrize(("senders", "share"), [(4, 1), (300, 0)])
def test_a_flood_of_many_protocol_numbers_is_found_and_matched(traffic, senders, share):
    sources = traffic.pool(senders)
    parts = [
        flood(traffic, SERVER, (100, 1400), sources, 800, proto=each, sport=0, dport=0)
        for each in range(150, 250)
    ]
    filters, safely = outcome(traffic, attack := Flows.concatenate(parts))
    assert (safely, dropped(filters, attack)) == (share, 1)


def test_one_uncommon_protocol_is_named(traffic):
    attack = flood(traffic, SERVER, 700, proto=201, sport=0, dport=0)
    [rule], share = outcome(traffic, attack)
    assert (rule.protocol, share, traffic.events()[0].vector.protocol) == (201, 1, 201)


def test_a_filter_is_rated_again_without_a_key_that_routers_lack(traffic):
    attack = flood(traffic, OTHER, 900, dport=GAME_PORT)
    assert stopped(traffic, attack, routers_lack=("ipv6-packet-length",)) == 1
    [rule], share = outcome(traffic, attack, routers_lack=("packet-length",))
    assert (rule.packet_bytes, rule.usual_share, share) == (None, 1, 0)
    assert "without packet-length" in rule.reason


def test_a_filter_that_is_harmless_without_the_key_stays_safe(traffic):
    attack = flood(traffic, SERVER, 1200, sport=11211)
    [rule], share = outcome(traffic, attack, routers_lack=("packet-length",))
    assert (keys_of(rule, is_ipv6=False), share) == ({"protocol", "source-port"}, 1)


def test_a_filter_with_no_key_left_is_left_out(traffic):
    attack = flood(traffic, SERVER, 700, proto=47, sport=0, dport=0)
    assert outcome(traffic, attack, routers_lack=("protocol", "packet-length")) == ([], 0)
