"""Wanted traffic that comes before, during or after an attack on the same victim."""

import pytest

from ctd_worker.detect import migration
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.incidents import room
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings, RateLimit
from tests.support.days import DAY, HOUR, TUNNEL, Days, acted_on, day_of, story
from tests.support.sampled import Sampled, dropped
from tests.support.traffic import OTHER, SERVER, THIRD, block, feed, named, restored, seconds, starts

NTP = {"size": 468, "sport": 123}


def safe_after(events, time):
    later = [event for event in events if seconds(event.time) >= time]
    assert later
    return [rule for event in later for rule in event.filters if rule.safe]


def test_players_who_come_after_a_flood_do_not_keep_it_open():
    traffic = Days(1, hours=0.4)
    traffic.spray(None, SERVER, 300, 600, 100_000, (60, 220), dport=30_000)
    traffic.players(SERVER, 620, 1400, count=120)
    [events] = story(traffic.events())
    assert (events[-1].event, seconds(events[-1].time)) == ("end", pytest.approx(930, abs=70))


def test_a_filter_is_taken_back_though_the_flood_has_shrunk():
    traffic = Days(1, hours=0.35)
    traffic.spray(None, SERVER, 300, 360, 340_000, (60, 220), dport=30_000)
    traffic.spray(None, SERVER, 300, 1250, 60_000, (60, 220), dport=30_000)
    players = traffic.players(SERVER, 700, 1250, count=150)
    events = traffic.events()
    assert dropped(safe_after(events, 0), players) == 1
    assert dropped(safe_after(events, 1000), players) == 0


@pytest.mark.parametrize("size", [200, 1200])
def test_a_filter_is_not_widened_onto_players_who_come_later(size):
    traffic = Days(1, hours=0.35)
    flood = traffic.spray(traffic.pool(1000), SERVER, 300, 1250, 60_000, size, dport=30_000)
    players = traffic.players(SERVER, 600, 1250, count=150)
    events = traffic.events()
    assert dropped(safe_after(events, 0), players) < 0.02
    assert dropped(safe_after(events, 1100), flood) == 1


@pytest.mark.parametrize("flood_pps", [200_000, 1_000_000])
@pytest.mark.parametrize(("senders", "pps", "size"), [(1, 60_000, (1420, 1480)), (100, 60_000, (600, 1400))])
def test_a_certain_attack_does_not_make_the_doubt_beside_it_safe_to_drop(flood_pps, senders, pps, size):
    traffic = Days(1, hours=0.25)
    wanted = traffic.spray(
        traffic.pool(senders), SERVER, 300, 900, pps, size, sport=traffic.ports(senders), dport=9000
    )
    flood = traffic.spray(traffic.pool(500), SERVER, 500, 560, flood_pps, **NTP)
    safe = safe_after(traffic.events(), 0)
    assert (dropped(safe, flood), dropped(safe, wanted)) == (1, 0)


def test_a_forged_flood_in_the_kinds_of_a_doubtful_transfer_has_no_safe_filter():
    traffic = Days(1, hours=0.2)
    transfer = traffic.spray(traffic.peer(), SERVER, 300, 700, 60_000, **TUNNEL)
    traffic.spray(None, SERVER, 500, 700, 200_000, (1400, 1480), dport=51_820)
    events = traffic.events()
    assert not events[-1].doubtful
    assert dropped(safe_after(events, 0), transfer) == 0


def test_a_second_vector_that_shows_its_own_sign_gets_a_safe_filter():
    traffic = Days(1, hours=0.2)
    traffic.spray(traffic.pool(500), SERVER, 300, 700, 100_000, **NTP)
    second = traffic.spray(traffic.pool(900), SERVER, 500, 700, 100_000, 700, dport=9000)
    assert dropped(safe_after(traffic.events(), 0), second) == 1


def test_a_lasting_tunnel_becomes_normal_a_day_after_the_last_sign_of_attack():
    traffic = Sampled(step=1200.0)
    traffic.serve(40 * HOUR)
    traffic.send(
        block("100.64.0.1"), SERVER, 5 * HOUR, 40 * HOUR, packets=80_000 * 1200, **TUNNEL | {"size": 1400}
    )
    traffic.send(traffic.pool(500), SERVER, 8 * HOUR, 9 * HOUR, packets=200 * 1200, **NTP)
    [events] = story(traffic.events())
    assert (events[-1].summary.reason, seconds(events[-1].time)) == ("growth", 33 * HOUR)


def nightly_tunnel():
    traffic = Days(2, hours=0.5)
    for day in range(2):
        tunnel = traffic.spray(traffic.peer(), SERVER, day * DAY + 1000, day * DAY + 1400, 70_000, **TUNNEL)
    return traffic, tunnel


def test_a_carpets_filters_spare_the_nightly_doubt_of_a_host_in_it():
    traffic, tunnel = nightly_tunnel()
    traffic.spray(None, block("192.0.2.0", 256), DAY + 500, DAY + 700, 150_000, (1400, 1480))
    carpet = [event for event in traffic.events() if event.victim == "192.0.2.0/24"]
    assert carpet
    assert dropped(acted_on(carpet), tunnel) == 0


def test_a_broken_ceiling_does_not_name_the_nightly_peer():
    traffic, tunnel = nightly_tunnel()
    traffic.spray(traffic.pool(500), SERVER, DAY + 950, DAY + 1200, 200_000, **NTP)
    events = traffic.events(ceilings=(RateLimit(SERVER, pps=200_000),))
    assert dropped(safe_after(events, DAY), tunnel) == 0


def test_a_nightly_peer_is_excused_only_for_its_own_kind_of_traffic():
    traffic, _ = nightly_tunnel()
    traffic.spray(traffic.pool(500), SERVER, DAY + 200, DAY + 600, 30_000, **NTP)
    traffic.spray(traffic.peer(), SERVER, DAY + 400, DAY + 600, 500_000, 1400, sport=53)
    assert "100.64.0.1" in named(
        [event for event in traffic.events() if DAY < seconds(event.time) < DAY + 700]
    )


def test_a_repeated_doubtful_flood_that_slackens_stays_one_incident():
    traffic, flood = Days(2, hours=0.4), {"size": (1250, 1450), "dport": 9000}
    bots = traffic.pool(300)
    for day in range(2):
        traffic.spray(bots, OTHER, day * DAY + 300, day * DAY + 500, 120_000, **flood)
        traffic.spray(bots, OTHER, day * DAY + 300, day * DAY + 1100, 60_000, **flood)
    assert [day_of(event) for event in starts(traffic.events())] == [0, 1]


def test_an_attacks_sizes_are_not_learned_with_the_victims_own():
    traffic = Days(2, hours=0.5)
    clients, ports = traffic.pool(60), traffic.ports(60)
    for day in (0, DAY):
        traffic.spray(clients, SERVER, day, day + 1800, 6000, (110, 130), sport=ports, dport=30_000)
        traffic.spray(None, SERVER, day + 700, day + 1000, 150_000, 240, dport=30_000)
    assert [[rule.safe for rule in event.filters] for event in starts(traffic.events())] == [[True], [True]]


def test_an_attack_that_found_no_room_is_not_learned(monkeypatch):
    monkeypatch.setattr(room, "MAX_INCIDENTS", 1)
    traffic = Days(2, hours=0.5)
    traffic.spray(traffic.pool(500), OTHER, 300, 900, 200_000, **NTP)
    for day in (0, DAY):
        traffic.spray(traffic.pool(500), THIRD, day + 400, day + 800, 90_000, **NTP)
    assert [(day_of(event), event.victim) for event in starts(traffic.events())] == [(0, OTHER), (1, THIRD)]


def test_a_transfer_that_an_earlier_release_called_safe_to_drop_turns_doubtful():
    traffic, settings = Days(1, hours=0.1), DetectorSettings()
    traffic.spray(traffic.peer(), OTHER, 100, 360, 90_000, **TUNNEL)
    slabs, earlier = traffic.slabs(), DetectorSettings(certain_rate=1e6)
    detector = make_detector(earlier)
    assert feed(detector, slabs[:30], Policy(earlier))[-1].filters[0].safe
    state = restored(detector.to_state())
    [incident] = state["incidents"]["open"]
    state["incidents"]["open"] = [migration._incident_from_format_2(incident)]
    first, *_ = feed(make_detector(settings, state), slabs[30:])
    assert (first.event, first.doubtful, first.filters[0].safe) == ("update", True, False)
    assert seconds(first.time) <= 160
