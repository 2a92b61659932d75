"""A setting applies to what it names and to no more, and reaches the detector with each step."""

import pytest

from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings, RateLimit
from tests.support.sampled import Sampled
from tests.support.traffic import OTHER, SERVER, block, feed, names, starts, victims

IPV6_HOST, CARPET = "2001:db8:1::1", "198.18.7.0/24"
HIGH = {"pps": 5e6, "bps": 5e10}


@pytest.fixture(scope="module")
def both_families():
    traffic = Sampled()
    traffic.hoster(110)
    traffic.spray(traffic.pool(300), SERVER, 100, 110, 90_000, 480, sport=123)
    traffic.spray(traffic.pool(300, ipv6=True), IPV6_HOST, 100, 110, 60_000, 480, sport=123)
    return traffic


@pytest.mark.parametrize("short", ["::/0", "::/2"])
def test_a_short_ipv6_prefix_says_nothing_of_ipv4(both_families, short):
    assert victims(both_families.events(ignore=(short,))) == [SERVER]
    assert victims(both_families.events(trust=(short,))) == [SERVER]
    assert victims(both_families.events(protect=(short,))) == [IPV6_HOST]
    assert victims(both_families.events(floors=(RateLimit(short, **HIGH),))) == [SERVER]
    events = both_families.events(ceilings=(RateLimit(short, pps=100),))
    assert [start.victim for start in starts(events) if start.rule == "ceiling"] == [IPV6_HOST]


def test_all_of_ipv4_says_nothing_of_ipv6(both_families):
    assert victims(both_families.events(ignore=("0.0.0.0/0",))) == [IPV6_HOST]


@pytest.fixture(scope="module")
def carpet():
    traffic = Sampled(500)
    traffic.hoster(110)
    traffic.spray(traffic.pool(700), block(CARPET, 256), 100, 110, 200_000, 1300, sport=389)
    return traffic.slabs()


def test_no_single_hosts_floor_hides_a_carpet(carpet):
    settings = DetectorSettings()
    warm = make_detector(settings)
    feed(warm, carpet[:-2])
    state = warm.to_state()
    for host in range(256):
        policy = Policy(DetectorSettings(floors=(RateLimit(f"198.18.7.{host}", **HIGH),)))
        assert victims(feed(make_detector(settings, state), carpet[-2:-1], policy)) == [CARPET], host


@pytest.mark.parametrize(
    "networks",
    [[CARPET], ["198.18.0.0/16"], ["198.18.7.0/25", "198.18.7.128/25"]],
    ids=["its own", "a wider one", "its halves"],
)
def test_a_floor_that_covers_a_carpet_holds_in_the_prefixes_around_it(carpet, networks):
    policy = Policy(DetectorSettings(floors=tuple(RateLimit(each, **HIGH) for each in networks)))
    assert victims(feed(make_detector(DetectorSettings()), carpet, policy)) == []


@pytest.mark.parametrize("sensitivity", [0.4, 1])
@pytest.mark.parametrize(("usual_pps", "all_are_named"), [(100, True), (800, False)])
def test_which_reconnecting_bots_are_named_does_not_depend_on_the_sensitivity(
    sensitivity, usual_pps, all_are_named
):
    """Sources that are seen once are named only where the usual visitors are under 2% of the traffic."""
    traffic = Sampled(20)
    traffic.visitors(SERVER, 0, 650, usual_pps, traffic.pool(10), packets_each=10)
    traffic.visitors(SERVER, 600, 650, 30_000, traffic.pool(1000), packets_each=10)
    seen_once = traffic.visitors(SERVER, 600, 650, 600, packets_each=10)
    [start] = starts(traffic.events(sensitivity=sensitivity, max_attackers=5000, max_fibers=0))
    assert start.excess.unit == "connections_per_second"
    assert bool(names(seen_once.src) & set(start.attackers)) == all_are_named


@pytest.mark.parametrize(
    "options",
    [
        {"sensitivity": 0.1},
        {"min_sources": 10, "floors": (RateLimit(OTHER, pps=50),)},
        {"ignore": (SERVER,)},
        {"protect": ("2001:db8::/32",)},
        {"trust": ("0.0.0.0/1",)},
        {"ceilings": (RateLimit("0.0.0.0/0", pps=3000),)},
    ],
    ids=str,
)
def test_the_policy_alone_decides_and_the_detector_keeps_none(options):
    traffic = Sampled(200)
    traffic.hoster(110)
    traffic.spray(traffic.pool(300), SERVER, 100, 110, 20_000, 480, sport=123)
    traffic.spray(traffic.pool(3), OTHER, 100, 110, 2000, 480, sport=123)
    policy = Policy(DetectorSettings(**options))
    expected = traffic.events(**options)
    assert feed(make_detector(DetectorSettings()), traffic.slabs(), policy) == expected != traffic.events()
