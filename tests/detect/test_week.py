"""The long memory: what came quietly before, ramps, and filters that are safe for the whole week."""

import logging

import numpy as np
import pytest

from ctd_worker.detect.baselines import hours
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.timing import Timing
from ctd_worker.kafka.state.codec import encode_state
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline
from tests.support.days import DAY, HOUR, TUNNEL, Days, acted_on, day_of, story
from tests.support.sampled import Sampled, dropped
from tests.support.traffic import OTHER, SERVER, Traffic, block, feed, restored, seconds, starts

LOGS = {"size": (150, 600), "dport": 514}
GAME = {"size": (70, 180), "dport": 7777}


@pytest.mark.parametrize(("first_night", "alarms"), [(40_000, 0), (4000, 1)])
def test_a_backup_that_came_quietly_raises_nothing_when_it_is_a_little_larger(first_night, alarms):
    traffic = Days(2)
    traffic.spray(traffic.peer(), OTHER, 900, 1500, first_night, **TUNNEL)
    traffic.spray(traffic.peer(), OTHER, DAY + 900, DAY + 1500, 70_000, **TUNNEL)
    assert len(starts(traffic.events())) == alarms


@pytest.mark.parametrize(("sender", "late", "alarms"), [(1, 5, 0), (2, 0, 0), (2, 5, 1)])
def test_a_transfer_is_known_by_its_peer_or_by_its_hour(sender, late, alarms):
    traffic, second = Days(2), DAY + late * HOUR
    traffic.visitors(SERVER, second + 2900, second + 4500, 3000)
    traffic.spray(traffic.peer(), OTHER, 900, 1500, 40_000, **TUNNEL)
    traffic.spray(traffic.peer(sender), OTHER, second + 3600, second + 4000, 70_000, **TUNNEL)
    assert len(starts(traffic.events())) == alarms


def test_what_one_peer_sent_is_no_excuse_for_a_crowd():
    traffic = Days(2, rate=1000)
    traffic.spray(traffic.peer(), OTHER, 900, 1500, 40_000, **TUNNEL)
    traffic.spray(traffic.pool(2000), OTHER, DAY + 900, DAY + 1000, 40_000, (1250, 1450), dport=51_820)
    assert [day_of(event) for event in starts(traffic.events())] == [1]


def test_a_burst_too_short_to_be_announced_is_learned_and_may_then_last():
    traffic, fleet = Traffic(), {"dport": 9000, "size": 120}
    for day, seconds_long in enumerate((5, 60)):
        traffic.send(traffic.pool(5), SERVER, day * DAY, day * DAY + 2800, proto=6, dport=443, tcp_flags=0x18)
        traffic.send(traffic.pool(200), OTHER, day * DAY + 900, day * DAY + 900 + seconds_long, **fleet)
    assert traffic.events() == []


@pytest.mark.parametrize("senders", [5, 500])
def test_an_attack_that_comes_daily_is_never_learned_and_counts_its_repeats(senders):
    traffic = Days(4, hours=0.5)
    bots = traffic.pool(senders)
    for day in range(4):
        traffic.spray(bots, OTHER, day * DAY + 700, day * DAY + 1000, 70_000, 540, dport=3074)
    found = starts(traffic.events())
    assert [(day_of(event), event.recurs) for event in found] == [(day, day) for day in range(4)]


@pytest.mark.parametrize(
    ("fields", "safe"),
    [
        ({"size": 468, "sport": 123}, True),
        ({"size": 60, "proto": 6, "dport": 443, "tcp_flags": 2}, False),
        ({"size": (300, 900), "dport": 9000}, False),
    ],
    ids=["reflection", "syn", "udp"],
)
def test_a_ramp_is_judged_against_earlier_days_and_again_the_day_after(fields, safe):
    traffic = Days(3, hours=1.7, rate=8000)
    for day in (1, 2):
        traffic.ramp(traffic.pool(2000), OTHER, day * DAY, day * DAY + 5400, 70_000, **fields)
    first, second = story(traffic.events())
    for day, (start, *later) in enumerate((first, second), 1):
        assert start.victim == OTHER
        assert seconds(start.time) - day * DAY < 4000
        assert later[-1].summary.duration_seconds + seconds(start.began) - day * DAY > 5300
        assert any(rule.safe for event in later for rule in event.filters) == safe


def test_an_evening_that_rises_as_it_did_the_day_before_is_no_ramp():
    traffic = Days(2, hours=1.7, rate=8000)
    for day, pps in enumerate((60_000, 80_000)):
        traffic.ramp(traffic.pool(2000), OTHER, day * DAY, day * DAY + 5400, pps, **GAME)
    assert traffic.events() == []


def test_the_evenings_peak_is_no_excuse_for_a_flood_at_night():
    traffic, night = Days(1, hours=1.7, rate=8000), 8 * HOUR
    traffic.ramp(traffic.pool(2000), OTHER, 0, 5400, 70_000, **GAME)
    for day in (0, DAY):
        traffic.visitors(SERVER, day + night, day + night + 7000, 3000)
    traffic.ramp(None, OTHER, DAY + night + 1000, DAY + night + 4000, 50_000, **GAME)
    assert [day_of(event) for event in starts(traffic.events())] == [1]


@pytest.mark.parametrize("played_before", [True, False])
def test_no_filter_is_safe_that_would_drop_the_players_of_another_hour(played_before):
    traffic = Days(2)
    players = traffic.spray(traffic.pool(80), OTHER, 1500, 2500, 5000 * played_before + 1, **GAME)
    traffic.visitors(SERVER, DAY - 3000, DAY, 3000)
    traffic.spray(None, OTHER, DAY + 900, DAY + 1000, 100_000, (60, 200), dport=7777)
    filters = acted_on(traffic.events())
    assert bool(filters) != played_before
    assert not played_before or dropped(filters, players) == 0


def test_what_a_trusted_peer_sends_at_another_hour_is_spared_too():
    traffic = Days(2)
    traffic.spray(traffic.peer(), OTHER, 900, 1500, 3000, (100, 1400), proto=47, sport=0, dport=0)
    traffic.spray(traffic.pool(900), OTHER, DAY + 2000, DAY + 2100, 100_000, 578, proto=47, sport=0, dport=0)
    events = traffic.events(trust=("100.64.0.1",))
    assert starts(events)
    assert not acted_on(events)


def test_a_small_reflection_that_passed_unnoticed_does_not_cost_the_next_its_filter():
    traffic = Days(2)
    traffic.spray(traffic.pool(30), SERVER, 900, 1500, 4000, 468, sport=123)
    traffic.spray(traffic.pool(900), SERVER, DAY + 2000, DAY + 2100, 100_000, 468, sport=123)
    assert [rule.safe for rule in starts(traffic.events())[0].filters] == [True]


def test_a_standing_filter_is_taken_back_when_players_come():
    traffic, count = Days(1, hours=0.4, rate=1000), 100
    traffic.spray(None, OTHER, 300, 1400, 60_000, (60, 200), dport=7777)
    players = traffic.spray(traffic.pool(count), OTHER, 800, 1400, 6400, sport=traffic.ports(count), **GAME)
    [events] = story(traffic.events())
    assert dropped(acted_on([event for event in events if seconds(event.time) < 800]), players) > 0.9
    later = [event for event in events if seconds(event.time) > 950]
    assert later
    assert dropped(acted_on(later), players) == 0


def test_the_week_survives_a_restart_at_any_point_and_says_how_much_it_holds():
    traffic, settings = Days(2), DetectorSettings()
    traffic.spray(traffic.peer(), OTHER, 900, 1500, 40_000, **TUNNEL)
    traffic.spray(traffic.pool(900), OTHER, DAY + 900, DAY + 1200, 70_000, 468, sport=123)
    slabs, steady, restarted, events = traffic.slabs(), make_detector(settings), make_detector(settings), []
    for start in range(0, len(slabs), 37):
        restarted = make_detector(settings, restored(restarted.to_state()))
        events += feed(restarted, slabs[start : start + 37])
    assert events == feed(steady, slabs) != []
    assert encode_state(restarted.to_state()) == encode_state(steady.to_state())
    assert steady.status().days_learned == pytest.approx(4 / 24, abs=1 / 24)


def test_a_full_week_forgets_its_slowest_entries_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(hours, "MAX_KEYS", 80)
    traffic, metrics = Days(0, rate=100), Metrics()
    for day in range(2):
        traffic.spray(None, block("203.0.113.0", 200), day * DAY, day * DAY + 100, 8000, 1400, proto=6)
        traffic.spray(traffic.peer(2), SERVER, day * DAY, day * DAY + 900, 100, 1400, proto=6)
        traffic.cached(traffic.peer(), OTHER, day * DAY + 200, day * DAY + 500, 40_000 + 30_000 * day, 1450)
    pipeline, flows = Pipeline(DetectorSettings(), Timing(), metrics), traffic.flows()
    with caplog.at_level(logging.WARNING):
        events = pipeline.accept(Parcel.of(0, flows.take(np.argsort(flows.ts)), 5.0))
        events += pipeline.finish(for_ever=True)
    assert events == []
    assert len(pipeline.to_state().detector.week.hours.keys) <= 80
    assert metrics.registry.get_sample_value("ctd_week_evictions_total") > 100
    assert "the week's memory is full" in caplog.text


def test_a_rate_is_forgotten_after_eight_days_but_not_for_an_outage():
    table, key = hours.HourTable(hours.NO_HOURS), np.array([1 << 40], np.uint64)
    table.begin_hour(1000)
    table.lift(key, np.array([5000.0]), (np.array([100]), np.array([200])), np.array([1000 % hours.HOURS]))
    table.begin_hour(1000 + 30 * 24 + 5)
    assert table.highest(key) == pytest.approx([5000], rel=0.09)
    table.begin_hour(1000 + 4 * hours.HOURS)
    assert table.highest(key) == [0]


def test_a_filter_that_turned_harmful_is_told_as_not_safe_though_others_replace_it():
    traffic, count = Days(1, hours=0.1, rate=1000), 100
    traffic.spray(None, OTHER, 100, 300, 60_000, (60, 1200), dport=7777)
    players = traffic.spray(traffic.pool(count), OTHER, 150, 300, 6400, sport=traffic.ports(count), **GAME)
    events = traffic.events()
    [harmful] = acted_on([event for event in events if seconds(event.time) < 150])[-1:]
    assert dropped([harmful], players) > 0.9
    told = [rule for event in events for rule in event.filters if rule.packet_bytes == harmful.packet_bytes]
    assert (told[-1].safe, told[-1].safe_if_attack) == (False, False)
    assert acted_on(events[-1:])
    assert dropped(acted_on(events[-1:]), players) == 0


def test_a_paused_filter_is_taken_back_when_players_come():
    traffic, count = Sampled(1000), 10
    traffic.visitors(SERVER, 0, 230, 3000)
    traffic.spray(None, OTHER, 100, 230, 150_000, 60, proto=6, dport=443, tcp_flags=2)
    traffic.spray(None, OTHER, 100, 140, 60_000, (60, 200), dport=7777)
    players = traffic.spray(traffic.pool(count), OTHER, 150, 230, 1500, sport=traffic.ports(count), **GAME)
    events = traffic.events()
    assert dropped(acted_on(events[:1]), players) > 0.9
    [paused] = [rule for rule in events[-1].filters if dropped([rule], players)]
    assert (paused.attack_share, paused.safe, paused.safe_if_attack) == (0, False, False)


@pytest.mark.parametrize(("came_before", "alarms"), [(True, 0), (False, 1)])
def test_a_crowd_that_gathered_quietly_may_come_at_once_the_next_day(came_before, alarms):
    traffic, fleet = Traffic(step=300.0), {"dport": 9000, "size": 120}
    traffic.send(traffic.pool(5), SERVER, 0, DAY + 2 * HOUR, proto=6, dport=443, tcp_flags=0x18)
    traffic.send(None, OTHER, 0, 2 * HOUR, lambda time: 1 + came_before * time / 36, **fleet)
    traffic.send(None, OTHER, DAY + HOUR, DAY + 2 * HOUR, 200, **fleet)
    assert [day_of(event) for event in starts(traffic.events())] == [1] * alarms


def test_growth_is_normal_at_any_hour_and_after_a_pause():
    traffic = Traffic(step=1200.0)
    traffic.serve(2 * DAY)
    for start, end in ((5 * HOUR, DAY + 7 * HOUR), (DAY + 14 * HOUR, DAY + 16 * HOUR)):
        traffic.send(
            traffic.pool(6), OTHER, start, end, packets=4000, sampling_rate=4000, size=1400, dport=9000
        )
    [events] = story(traffic.events())
    assert events[-1].summary.reason == "growth"


@pytest.mark.parametrize(("pps", "alarms"), [(45_000, 0), (90_000, 1)])
def test_a_few_peers_may_ramp_up_to_five_floors(pps, alarms):
    traffic = Days(2, hours=1.7, rate=8000, step=20.0)
    traffic.ramp(traffic.pool(2), OTHER, DAY, DAY + 5400, pps, (300, 500), dport=9000)
    assert len(starts(traffic.events())) == alarms


def test_a_peer_does_not_vouch_for_itself_while_it_ramps_up():
    traffic = Days(0, rate=8000, step=20.0)
    traffic.visitors(SERVER, 0, 1500, 3000)
    traffic.spray(traffic.peer(), OTHER, 300, 600, 45_000, **TUNNEL)
    traffic.visitors(SERVER, 2 * HOUR, 2 * HOUR + 1500, 3000)
    traffic.spray(traffic.peer(), OTHER, 2 * HOUR + 1200, 2 * HOUR + 1500, 70_000, **TUNNEL)
    assert [seconds(event.time) // HOUR for event in starts(traffic.events())] == [2]


def test_what_an_open_incident_sends_between_its_pulses_is_not_learned():
    traffic, bots = Sampled(step=20.0), block("100.64.0.1", 30)
    traffic.visitors(SERVER, 0, 1500, 3000)
    traffic.spray(bots, OTHER, 300, 1000, 4000, 200, sport=123)
    for start in (300, 560, 820, 1400):
        traffic.spray(bots, OTHER, start, start + 20, 60_000, 200, sport=123)
    first, second = starts(traffic.events())
    assert second.mix[0].usual_packets_per_second == first.mix[0].usual_packets_per_second == 0


def test_a_full_week_forgets_sessions_before_slower_datagrams(monkeypatch):
    monkeypatch.setattr(hours, "MAX_KEYS", 80)
    traffic = Days(0, rate=1000, step=20.0)
    for day in range(2):
        traffic.visitors(SERVER, day * DAY, day * DAY + 1500, 3000)
        traffic.spray(
            traffic.peer(), OTHER, day * DAY + 200, day * DAY + 500, 40_000 + 30_000 * day, **TUNNEL
        )
    for number, host in enumerate(block("203.0.113.1", 60)):
        start = 500 + 240 * (number % 3)
        traffic.cached(traffic.pool(1), host[None], start, 1500, 80_000, 1450, proto=6, tcp_flags=0x10)
    assert traffic.events() == []
