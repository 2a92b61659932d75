"""The life of an outgoing incident: its events, the operator's settings, and snapshots."""

import pytest

from ctd_worker.bounds import Bound
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.outbound import tracker
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings, RateLimit
from ctd_worker.kafka.state.codec import encode_state
from tests.support.changing import Changing
from tests.support.outgoing import HOST, LOCAL, TARGET, WATCHED, Hoster
from tests.support.traffic import block, feed, restored, seconds, starts

SYNS = {"proto": 6, "dport": 80, "tcp_flags": 0x02}
ON, OFF = DetectorSettings(**WATCHED), DetectorSettings(protect=LOCAL)


def flooding(end=60, target=TARGET, until=None):
    network = Hoster(end)
    network.out(HOST, target, 20, until or end, 100_000, 44, **SYNS)
    return network


def run(settings, slabs, state=None):
    detector = make_detector(settings, state and restored(state))
    return feed(detector, slabs, Policy(settings)), detector


def test_it_needs_to_know_which_hosts_are_local():
    with pytest.raises(ValueError, match="--outbound needs --protect"):
        DetectorSettings(outbound=True)


def test_an_incident_is_updated_at_once_when_it_doubles_and_ends_five_minutes_after_its_flood():
    network = flooding(520, until=200)
    network.out(HOST, TARGET, 120, 200, 400_000, 44, **SYNS)
    events = network.outgoing()
    assert [seconds(each.time) for each in events] == [25, 35, 55, 95, 125, 185, 500]
    assert events[4].traffic.packets_per_second == pytest.approx(500_000, rel=0.1)
    assert (events[-1].event, events[-1].summary.duration_seconds) == ("end", 180)
    assert events[-1].summary.total_packets == pytest.approx(180 * 100_000 + 80 * 400_000, rel=0.05)
    assert len({each.id for each in events}) == 1
    assert events == network.outgoing()


def test_each_host_that_floods_one_target_has_its_own_incident_and_filter():
    network, hosts = Hoster(40), [f"192.0.2.{number}" for number in (61, 62, 63)]
    for host in hosts:
        network.out(host, TARGET, 20, 40, 100_000, 44, **SYNS)
    events = sorted(starts(network.outgoing(max_attackers=0)), key=lambda each: each.attackers)
    assert [(each.victim, each.attackers, each.filters[0].sources) for each in events] == [
        (TARGET, [host], [f"{host}/32"]) for host in hosts
    ]
    assert len({each.id for each in events}) == 3


def test_a_host_that_keeps_moving_opens_few_incidents():
    network = Hoster(200)
    for turn in range(9):
        network.out(HOST, f"{50 + turn}.0.0.1", 20 * turn, 20 * turn + 20, 100_000, 44, **SYNS)
    events = starts(network.outgoing())
    assert [each.victim for each in events] == ["50.0.0.1", "51.0.0.1", "52.0.0.1", "0.0.0.0/0"]
    assert [each.filters[0].safe for each in events] == [True, True, True, False]


def test_a_filter_for_a_wide_prefix_is_not_safe_if_the_host_is_a_client_of_that_service():
    network = flooding(target="45.16.0.0/12")
    network.out(HOST, network.pool(50), 0, 60, 5000, (52, 900), **SYNS | {"tcp_flags": 0x18})
    [start] = starts(network.outgoing())
    assert [each.safe for each in start.filters] == [False]
    assert start.usual.packets_per_second == pytest.approx(5000, rel=0.4)


def test_no_filter_is_safe_on_routers_that_cannot_match_its_source():
    [start] = starts(flooding().outgoing(routers_lack=("source",)))
    assert [each.safe for each in start.filters] == [False]


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("trust", {"trust": (HOST,)}),
        ("ignore", {"ignore": (HOST,)}),
        ("trust", {"trust": (TARGET,)}),
        ("ignore", {"ignore": (TARGET,)}),
        ("protect", {"protect": ("192.0.2.0/26",)}),
        ("floor", {"floors": (RateLimit(HOST, pps=200_000),)}),
        ("outbound", {"outbound": False}),
    ],
)
def test_a_setting_that_exempts_a_flood_ends_its_incident_and_keeps_it_quiet(cause, change):
    worker = Changing(flooding(), **WATCHED)
    start, *_ = worker.until(40)
    assert worker.change(floors=(RateLimit(HOST, pps=50_000),)) == []
    assert [(each.id, each.event, each.ended_by) for each in worker.change(**change)] == [
        (start.id, "end", cause)
    ]
    assert worker.until(60) == []


def test_a_false_alarm_is_expected_from_then_on_up_to_twice_its_size():
    network = flooding(100)
    network.out(HOST, TARGET, 80, 100, 300_000, 44, **SYNS)
    worker = Changing(network, **WATCHED)
    assert [each.ended_by for each in worker.call_false(worker.until(40), HOST)] == ["false_alarm"]
    assert worker.until(80) == []
    assert len(starts(worker.until(100))) == 1


def test_the_floor_is_that_of_the_local_host():
    assert flooding().outgoing(floors=(RateLimit(HOST, pps=300_000),)) == []
    assert flooding().outgoing(floors=(RateLimit(TARGET, pps=300_000),)) != []


def test_a_flood_between_local_hosts_is_only_incoming():
    assert {each.direction for each in flooding(100, "192.0.2.10").events(**WATCHED)} == {"incoming"}


def test_a_restored_detector_goes_on_bit_for_bit():
    network = flooding(130)
    network.cached(block("192.0.2.67"), TARGET, 0, 130, 80_000, 540, timeout=30, dport=80)
    network.out("192.0.2.68", TARGET, 40, 130, 150_000, 40, **SYNS | {"tcp_flags": 0x10})
    slabs = network.slabs()
    expected, whole = run(ON, slabs)
    events, state = [], None
    for first in range(0, len(slabs), 3):
        more, detector = run(ON, slabs[first : first + 3], state)
        events, state = events + more, detector.to_state()
    assert len(starts(events)) == 3
    assert events == expected
    assert encode_state(state) == encode_state(whole.to_state())


def test_turning_it_on_and_off_leaves_the_incoming_model_as_it_would_be():
    network = flooding(90)
    network.hoster(90)
    slabs, state = network.slabs(), None
    for settings, part in ((OFF, slabs[:6]), (ON, slabs[6:12]), (OFF, slabs[12:])):
        state = run(settings, part, state)[1].to_state()
    assert encode_state(state) == encode_state(run(OFF, slabs)[1].to_state())


def test_its_gauges_name_the_host_and_fall_when_the_flood_stops():
    slabs = flooding(90, until=40).slabs()
    [during], [after] = (run(ON, slabs[:count])[1].status().incidents for count in (8, 18))
    assert (during.direction, during.attacker, during.victim) == ("outgoing", HOST, TARGET)
    assert during.packets_per_second == pytest.approx(100_000, rel=0.2)
    assert (after.packets_per_second, after.peak_packets_per_second) == (0, during.peak_packets_per_second)


def test_a_clock_that_goes_back_ends_it():
    slabs = flooding().slabs()
    events, _ = run(ON, slabs + slabs[:1])
    assert events[-1].summary.reason == "clock_reset"


def test_with_no_room_a_much_larger_flood_takes_the_place_of_the_smallest(monkeypatch):
    monkeypatch.setattr(tracker, "MAX_INCIDENTS", 1)
    network = flooding()
    network.out("192.0.2.67", TARGET, 30, 60, 100_000, 44, **SYNS)
    network.out("192.0.2.68", TARGET, 40, 60, 900_000, 44, **SYNS)
    events, detector = run(ON, network.slabs())
    assert [each.attackers for each in starts(events)] == [[HOST], ["192.0.2.68"]]
    assert [each.summary.reason for each in events if each.summary] == ["displaced"]
    assert detector.status().shortfall[Bound.INCIDENTS] > 0


def test_a_doubt_that_lasts_a_day_becomes_normal():
    network = Hoster(0, 500_000, step=3600.0)
    network.out(HOST, TARGET, 0, 40 * 3600, 1000, 100, proto=6, sport=443, tcp_flags=0x18)
    network.cached(block(HOST), TARGET, 14 * 3600, 45 * 3600, 80_000, 1400, timeout=3600, sport=40001)
    events = network.outgoing()
    assert [each.doubtful for each in starts(events)] == [True]
    assert events[-1].summary.reason == "growth"
