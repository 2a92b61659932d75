"""Settings that change while incidents are open, and traffic that a change brings into view."""

import pytest

from ctd_worker.detect.settings import RateLimit
from ctd_worker.flows.addresses import format_addresses
from tests.support.changing import Changing
from tests.support.sampled import Sampled
from tests.support.traffic import OTHER, SERVER, THIRD, block, seconds, starts, victims

CARPET = "198.18.7.0/24"


@pytest.fixture(scope="module")
def flood():
    """40 kpps and 154 Mbit/s from ten reflectors, from the 100th second on."""
    traffic = Sampled(200)
    traffic.hoster(140)
    traffic.reflectors = traffic.pool(10)
    traffic.spray(traffic.reflectors, SERVER, 100, 140, 40_000, 480, sport=123)
    return traffic


def ends(events):
    return [(each.event, each.victim, each.ended_by, each.summary.reason) for each in events]


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("ignore", {"ignore": ("192.0.2.0/24",)}),
        ("protect", {"protect": (OTHER, "::/0")}),
        ("trust", {"trust": ("0.0.0.0/0",)}),
        ("floor", {"floors": (RateLimit(SERVER, 50e3, 200e6),)}),
    ],
)
def test_a_change_ends_the_incident_at_once_and_taking_it_back_opens_another(flood, cause, options):
    run = Changing(flood)
    [start] = starts(run.until(115))
    [end] = run.change(**options)
    assert (ends([end]), end.id, seconds(end.time)) == ([("end", SERVER, cause, "quiet")], start.id, 115)
    assert run.until(130) == []
    assert run.change(**dict.fromkeys(options, ())) == []
    [again] = starts(run.until(135))
    assert (again.victim, again.usual.packets_per_second > 0) == (SERVER, True)
    assert again.id != start.id


def test_a_change_that_leaves_an_attack_leaves_its_incident(flood):
    run = Changing(flood)
    [start] = starts(run.until(115))
    assert run.change(ignore=(OTHER, "::/0"), protect=(SERVER,)) == []
    assert run.change(trust=tuple(format_addresses(flood.reflectors[:6]))) == []
    assert run.change(trust=(), floors=(RateLimit(SERVER, pps=1e6),)) == [], "its bits are above the floor"
    assert run.change(floors=(RateLimit(SERVER, 1e6, 1e10),), ceilings=(RateLimit(SERVER, pps=30e3),)) == []
    assert {(each.event, each.id) for each in run.until(140)} == {("update", start.id)}
    assert ends(run.change(ceilings=())) == [("end", SERVER, "ceiling", "quiet")]


def test_a_raised_ceiling_ends_a_transfers_incident_and_not_a_floods():
    traffic = Sampled(200)
    traffic.hoster(120)
    traffic.spray(
        traffic.pool(1), OTHER, 100, 120, 40_000, 1500, proto=6, sport=50_000, dport=22, tcp_flags=0x18
    )
    traffic.spray(traffic.pool(300), THIRD, 100, 120, 40_000, 480, sport=123)
    run = Changing(traffic, ceilings=(RateLimit("0.0.0.0/0", pps=30e3),))
    assert sorted(victims(run.until(120))) == [OTHER, THIRD]
    assert run.change(ceilings=(RateLimit("0.0.0.0/0", pps=35e3),)) == []
    assert ends(run.change(ceilings=(RateLimit("0.0.0.0/0", pps=1e6),))) == [
        ("end", OTHER, "ceiling", "quiet")
    ]


def test_a_carpet_ends_only_when_none_of_it_is_watched():
    traffic = Sampled(500)
    traffic.hoster(110)
    traffic.spray(traffic.pool(700), block(CARPET, 256), 100, 110, 200_000, 1300, sport=389)
    run = Changing(traffic)
    assert victims(run.until(110)) == [CARPET]
    assert run.change(ignore=("198.18.7.0/25", "198.18.7.0/26", "198.18.7.192/26")) == []
    assert ends(run.change(protect=("198.18.7.0/25", "198.18.7.200"))) == [("end", CARPET, "ignore", "quiet")]


def test_steps_that_were_put_off_are_judged_by_the_settings_that_they_came_under():
    traffic = Sampled(2000)
    traffic.visitors(SERVER, 0, 700, 4000)
    run = Changing(traffic)
    assert run.until(690) == []
    assert run.pipeline.to_state().detector.calm.waiting
    assert run.change(ceilings=(RateLimit(SERVER, pps=100),)) == []
    assert [seconds(each.began) for each in starts(run.until(700))] == [690]


@pytest.fixture(scope="module")
def busy_neighbours():
    """A game server and a busy resolver, both far above the floor, and an outage from 300 s to 900 s."""
    traffic = Sampled(500)
    players, askers = traffic.pool(400), traffic.pool(3000)
    for start, end in ((0, 300), (900, 1100)):
        traffic.visitors(SERVER, start, end, 4000)
        traffic.spray(players, OTHER, start, end, 50_000, (60, 400), sport=traffic.ports(400), dport=30_000)
        traffic.spray(askers, THIRD, start, end, 40_000, (60, 110), dport=53)
    traffic.spray(traffic.pool(300), OTHER, 1080, 1100, 20_000, 480, sport=123)
    traffic.senders = tuple(format_addresses(players))
    return traffic


@pytest.mark.parametrize("setting", ["protect", "ignore", "trust"])
def test_traffic_that_comes_into_view_is_learned_first(busy_neighbours, setting):
    before = {"protect": (SERVER,), "ignore": (OTHER, THIRD), "trust": busy_neighbours.senders}[setting]
    run = Changing(busy_neighbours, **{setting: before})
    assert run.until(300) == run.change(**{setting: ()}) == run.until(1080) == []
    [start] = starts(run.until(1100))
    assert (start.victim, start.vector.kind, start.filters[0].safe) == (OTHER, "ntp_reflection", True)


def test_a_plain_flood_on_a_newly_protected_host_is_not_learned(flood):
    run = Changing(flood, protect=(OTHER,))
    assert run.until(115) == run.change(protect=()) == []
    assert victims(run.until(140)) == [SERVER]


def test_a_newly_protected_host_is_not_held_against_days_on_which_it_was_not_seen():
    traffic, day = Sampled(2000), 86_400
    players = traffic.pool(400)
    for start, end in ((0, 400), (3600, 4000), (day, day + 400)):
        traffic.visitors(SERVER, start, end, 4000)
        traffic.spray(players, OTHER, start, end, 60_000, (60, 400), sport=traffic.ports(400), dport=30_000)
    run = Changing(traffic, protect=(SERVER,))
    assert run.until(day) == run.change(protect=()) == run.until(day + 400) == []
