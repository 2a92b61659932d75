"""Filters match the attack, say what else they take, and are safe only if the service survives them."""

import pytest

from tests.support.sampled import ACK, Sampled, dropped
from tests.support.traffic import OTHER, SERVER, names, starts


def the_start(traffic):
    [start] = starts(traffic.events())
    return start


def test_a_reflection_is_matched_with_its_fragments_and_spares_lookups():
    traffic = Sampled()
    traffic.hoster(110)
    traffic.spray(None, SERVER, 0, 110, 2000, 1250, dport=443)
    lookups = traffic.spray(traffic.pool(3), SERVER, 0, 110, 1000, (80, 400), sport=53)
    reflectors = traffic.pool(400)
    answers = traffic.spray(reflectors, SERVER, 100, 110, 40_000, (900, 1500), sport=53)
    fragments = traffic.spray(reflectors, SERVER, 100, 110, 70_000, (300, 1500), sport=0, dport=0)
    start = the_start(traffic)
    assert [dropped(start.filters, flows) for flows in (answers, fragments, lookups)] == [1, 1, 0]
    assert [(rule.fragment, rule.safe, rule.usual_share) for rule in start.filters] == [
        (True, True, 0),
        (None, True, 0),
    ]
    assert [rule.attack_share for rule in start.filters] == pytest.approx([7 / 11, 4 / 11], abs=0.08)
    assert start.vector.kind == "dns_reflection"


def test_small_answers_cannot_be_dropped_safely_though_no_lookup_was_sampled():
    traffic = Sampled()
    traffic.hoster(110)
    traffic.spray(traffic.pool(3000), SERVER, 100, 110, 100_000, (150, 500), sport=53)
    assert [(rule.usual_share, rule.safe) for rule in the_start(traffic).filters] == [(0, False)]


def test_a_flood_on_a_games_port_is_told_from_its_players_by_length():
    traffic = Sampled()
    players = traffic.players(OTHER, 0, 220)
    flood = traffic.spray(None, OTHER, 200, 220, 100_000, (700, 1200), dport=30_000)
    [rule] = traffic.events()[-1].filters
    assert (rule.destination_ports, rule.safe) == ((30_000, 30_000), True)
    assert (dropped([rule], flood), dropped([rule], players)) == (1, 0)


@pytest.mark.parametrize("senders", [4, 5000])
def test_a_flood_just_like_the_players_is_safe_to_drop_only_by_its_sources(senders):
    traffic = Sampled()
    players = traffic.players(OTHER, 0, 230)
    flood = traffic.spray(traffic.pool(senders), OTHER, 200, 230, 150_000, (60, 220), dport=30_000)
    [rule] = the_start(traffic).filters
    assert dropped([rule], flood) > 0.98
    assert (rule.safe, rule.safe_if_attack) == (False, senders == 4)
    assert rule.usual_share == pytest.approx(dropped([rule], players), abs=0.05)
    assert set(rule.sources or ()) == {f"{name}/32" for name in names(flood.src) if senders == 4}


@pytest.mark.parametrize("flags", [2, ACK], ids=["syn", "ack"])
def test_no_filter_on_what_a_web_server_lives_by_is_safe(flags):
    traffic = Sampled()
    traffic.hoster(130)
    flood = traffic.spray(None, SERVER, 100, 130, 200_000, 52, proto=6, dport=443, tcp_flags=flags)
    [rule] = the_start(traffic).filters
    assert (dropped([rule], flood), rule.safe) == (1, False)


def test_the_mean_sizes_of_flow_records_give_no_narrow_range():
    traffic = Sampled()
    traffic.hoster(180)
    traffic.cached(traffic.pool(200), SERVER, 100, 160, 200_000, traffic.rng.uniform(940, 960, 200))
    [rule] = the_start(traffic).filters
    assert rule.packet_bytes[0] < 900 < 1000 < rule.packet_bytes[1]


def test_many_vectors_make_at_most_eight_filters_and_the_end_has_none():
    traffic = Sampled()
    traffic.hoster(420)
    ports = (17, 19, 53, 69, 111, 123, 137, 161, 389, 1900, 11211)
    floods = [traffic.spray(None, SERVER, 100, 110, 40_000, 1200, sport=port) for port in ports]
    events = traffic.events()
    assert len(events[0].filters) <= 8
    assert min(dropped(events[0].filters, flood) for flood in floods) == 1
    assert (events[-1].event, events[-1].filters) == ("end", [])


def test_steady_attacks_keep_their_filters_and_the_mix_shows_before_and_during():
    traffic = Sampled()
    traffic.hoster(400)
    traffic.spray(None, SERVER, 200, 400, 100_000, (700, 1200))
    events = traffic.events()
    assert len(events) > 4
    assert (
        len(
            {
                (rule.packet_bytes, rule.safe or rule.safe_if_attack)
                for event in events
                for rule in event.filters
            }
        )
        == 1
    )
    mix = {entry.traffic: entry for entry in events[0].mix}
    assert mix["UDP, 577 to 1024 bytes"].usual_packets_per_second == 0
    assert mix["TCP to port 443, up to 100 bytes"].usual_packets_per_second == pytest.approx(3000, rel=0.2)


def test_the_mean_size_of_one_long_flow_is_not_taken_for_every_packets():
    traffic = Sampled()
    traffic.hoster(260)
    traffic.cached(traffic.pool(1), OTHER, 200, 260, 150_000, 1000.37, timeout=15)
    [rule] = the_start(traffic).filters
    assert rule.packet_bytes is None
