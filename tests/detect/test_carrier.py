"""Networks and attacks that are large enough to reach the detector's bounds."""

import numpy as np
import pytest

from ctd_worker.bounds import Bound
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.incidents import room, turns
from ctd_worker.detect.settings import DetectorSettings, RateLimit
from tests.support.sampled import ACK, Sampled
from tests.support.traffic import (
    OTHER,
    SERVER,
    SYN,
    Traffic,
    block,
    feed,
    names,
    restored,
    seconds,
    starts,
    victims,
)

DOWNLOAD = {"proto": 6, "sport": 443, "tcp_flags": ACK}
REFLECTION = {"size": 468, "sport": 123}


@pytest.fixture
def small_bounds(monkeypatch):
    """Room for 12 incidents, of which 5 are judged in a step."""
    for module, name, value in [
        (room, "MAX_INCIDENTS", 12),
        (room, "CHALLENGERS", 3),
        (room, "FULL_ROSTERS", 4),
        (turns, "IN_ROTATION", 2),
        (turns, "OUT_OF_TURN", 3),
    ]:
        monkeypatch.setattr(module, name, value)


@pytest.fixture
def rare_turns(small_bounds, monkeypatch):
    monkeypatch.setattr(turns, "IN_ROTATION", 1)
    monkeypatch.setattr(turns, "OUT_OF_TURN", 0)


def customers(count):
    """Hosts that lie too far apart to be a carpet."""
    hosts = block("20.0.0.1").repeat(count, axis=0)
    hosts[:, 1] += np.arange(count, dtype=np.uint64) << np.uint64(16)
    return hosts


def sweep(count, start, end, pps=40_000, until=None):
    """A hoster, and a reflection on each of `count` other hosts."""
    traffic = Sampled(1000)
    traffic.hoster(until or end)
    traffic.spray(traffic.pool(2000), customers(count), start, end, count * pps, **REFLECTION)
    return traffic


def start_of(victim, events):
    [start] = [event for event in starts(events) if event.victim == victim]
    return start


@pytest.mark.parametrize(
    ("rate", "mix"),
    [
        (4096, [(3e6, 1500, DOWNLOAD)]),
        (4096, [(2.4e6, 1500, DOWNLOAD), (0.6e6, (52, 1500), DOWNLOAD)]),
        (1000, [(1e6, 1280, {"sport": 443}), (1e6, 1500, DOWNLOAD), (0.5e6, 1420, {})]),
    ],
    ids=["full packets", "mixed sizes", "with QUIC and VPNs"],
)
def test_subscribers_who_only_download_are_no_victim(rate, mix):
    traffic = Sampled(rate)
    for pps, size, fields in mix:
        traffic.spray(traffic.pool(5000), block("100.64.0.0/16", 60_000), 0, 90, pps, size, **fields)
    assert not traffic.events()


def test_a_carpet_of_one_size_from_the_start_is_still_found():
    traffic = Sampled(4096)
    traffic.spray(None, block("198.18.0.0/24", 256), 0, 40, 400_000, 700)
    assert victims(traffic.events()) == ["198.18.0.0/24"]


@pytest.mark.parametrize("protect", [(), ("192.0.2.0/24", "20.0.0.0/8")], ids=["all", "protected"])
@pytest.mark.parametrize("records", [1, 50], ids=["flows", "samples"])
def test_the_heaviest_rows_stay_beside_the_answers_to_a_forged_flood(protect, records):
    traffic, hosts = Traffic(), customers(20)
    traffic.serve(80)
    forged = traffic.send(None, SERVER, 70, 80, 20_000, **SYN)
    traffic.reverse(forged, tcp_flags=0x12)
    for host in names(hosts):
        server = traffic.pool(1).repeat(records, axis=0)
        traffic.send(server, host, 70, 80, packets=2e6 / records, size=1500)
    events = traffic.events(max_pairs=2000, protect=protect, ceilings=(RateLimit("20.0.0.0/8", bps=2e9),))
    assert set(victims(events)) == {SERVER, *names(hosts)}
    assert {event.traffic.bits_per_second for event in events if event.victim != SERVER} == {4.8e9}


def test_protected_hosts_get_the_room_before_others():
    traffic = Traffic()
    traffic.serve(85)
    traffic.send(block(SERVER).repeat(40_000, axis=0), traffic.pool(10**6), 70, 85, **SYN)
    crowd = traffic.pool(300)
    traffic.send(crowd, OTHER, 70, 85, **REFLECTION)
    [start] = starts(traffic.events(max_pairs=2000, protect=(SERVER, OTHER)))
    assert set(start.attackers) == names(crowd)


@pytest.mark.parametrize(("rate", "max_pairs"), [(1, 25_000), (1, 200), (1000, 5000)])
def test_estimates_from_a_few_kept_pairs_make_no_victims(rate, max_pairs):
    traffic = Traffic()
    traffic.serve(90)
    hosts = np.concatenate([traffic.pool(20_000), block("198.18.0.0/24", 256)])
    for scanner in traffic.pool(2):
        for time in range(70, 90, 5):
            flows = traffic.add(
                time, scanner[None].repeat(len(hosts), axis=0), SERVER, sampling_rate=rate, **SYN
            )
            flows.dst[:] = hosts
    quiet = traffic.events(max_pairs=max_pairs, ceilings=(RateLimit("0.0.0.0/0", pps=2 * rate + 500),))
    assert victims(quiet) == victims(traffic.events())


def test_a_carpet_is_measured_rightly_among_countless_destinations():
    traffic = Traffic()
    traffic.serve(80)
    traffic.send(traffic.pool(1).repeat(40_000, axis=0), traffic.pool(10**6), 70, 80, **SYN)
    traffic.send(None, block("198.18.0.0/20", 4096), 70, 80, 8000, packets=80, **REFLECTION)
    [start] = starts(traffic.events(max_pairs=10_000))
    assert start.victim == "198.18.0.0/20"
    assert start.traffic.packets_per_second == pytest.approx(8000 * 80 / 5, rel=0.1)


@pytest.mark.parametrize("pps", [30_000, 60_000], ids=["smaller", "larger"])
def test_a_paused_incident_gives_way_at_once(small_bounds, pps):
    traffic = sweep(12, 70, 100, until=130)
    traffic.spray(traffic.pool(500), SERVER, 120, 130, pps, **REFLECTION)
    events = traffic.events()
    assert seconds(start_of(SERVER, events).time) == 125
    assert [event.summary.reason for event in events if event.summary] == ["displaced"]


def test_a_ceiling_always_reports(small_bounds):
    traffic = sweep(30, 70, 100, pps=300_000)
    traffic.spray(traffic.pool(1), SERVER, 90, 100, 20_000, 1500, **DOWNLOAD)
    events = traffic.events(ceilings=(RateLimit(SERVER, bps=100e6),))
    assert seconds(start_of(SERVER, events).time) == 95
    assert [event for event in events if event.summary] == []


def test_an_incident_is_weighed_by_its_bits_too(small_bounds):
    traffic = sweep(12, 70, 100, pps=100_000)
    traffic.spray(traffic.pool(500), SERVER, 90, 100, 180_000, 1500, sport=53)
    assert seconds(start_of(SERVER, traffic.events()).time) == 95


@pytest.mark.parametrize("larger", [13, 25], ids=["refused", "unjudged"])
@pytest.mark.parametrize("attack", ["reflection", "crowd"])
def test_what_found_no_room_is_not_learned(small_bounds, larger, attack):
    traffic = sweep(larger, 70, 500, until=560)
    if attack == "reflection":
        traffic.spray(traffic.pool(500), OTHER, 100, 560, 18_000, **REFLECTION)
    else:
        traffic.send(traffic.pool(120), OTHER, 100, 560)
    detector = make_detector(DetectorSettings())
    assert 500 < seconds(start_of(OTHER, feed(detector, traffic.slabs())).time) <= 540
    shortfall = detector.status().shortfall
    assert shortfall[Bound.RISES if larger == 25 else Bound.INCIDENTS]


def test_incidents_that_take_turns_keep_their_totals_updates_and_ends(small_bounds, monkeypatch):
    traffic, [grown, *_] = sweep(12, 70, 400, until=720), sorted(names(customers(12)))
    traffic.spray(traffic.pool(500), grown, 300, 400, 200_000, **REFLECTION)
    slabs, detector = traffic.slabs(), make_detector(DetectorSettings())
    events = feed(detector, slabs[:50])
    events += feed(make_detector(DetectorSettings(), restored(detector.to_state())), slabs[50:])
    monkeypatch.setattr(turns, "OUT_OF_TURN", 12)
    all_judged = traffic.events()

    def ends(told):
        return {event.victim: (event.time, event.summary.total_packets) for event in told if event.summary}

    assert len(ends(events)) == 12
    assert ends(events) == ends(all_judged)
    assert events != all_judged
    for victim in ends(events):
        times = [seconds(event.time) for event in events if event.victim == victim and not event.summary]
        assert np.diff([*times, 400]).max() <= 75
    assert 305 in [seconds(event.time) for event in events if event.victim == grown]


def test_a_host_a_little_above_its_ceiling_keeps_its_incident_while_it_waits(small_bounds):
    traffic = sweep(11, 70, 200, pps=100_000)
    for start, pps in ((0, 7000), (70, 6000)):
        traffic.send(traffic.pool(1), SERVER, start, 200, packets=5 * pps, size=1500, **DOWNLOAD)
    for place, victim in enumerate(sorted(names(customers(16)[11:]))):
        traffic.spray(traffic.pool(500), victim, 130 + 10 * place, 200, 30_000, **REFLECTION)
    events = traffic.events(ceilings=(RateLimit(SERVER, bps=130e6),))
    assert [event.event for event in events if event.victim == SERVER and event.event != "update"] == [
        "start"
    ]


def test_a_new_vector_does_not_wait_for_its_incidents_turn(small_bounds):
    traffic, onsets = (
        sweep(12, 70, 260, pps=100_000),
        dict(zip(sorted(names(customers(3))), (200, 215, 230), strict=True)),
    )
    for victim, start in onsets.items():
        traffic.spray(None, victim, start, 260, 60_000, **SYN)
    with_tcp = [event for event in traffic.events() if any(rule.protocol == 6 for rule in event.filters)]
    for victim, start in onsets.items():
        assert min(seconds(event.time) for event in with_tcp if event.victim == victim) == start + 5


def test_beside_many_incidents_only_the_large_ones_list_all_attackers(small_bounds, monkeypatch):
    traffic = sweep(8, 70, 100, pps=100_000)
    traffic.spray(traffic.pool(900), SERVER, 90, 100, 900_000, **REFLECTION)
    *many, large = (len(event.attackers) for event in starts(traffic.events()))
    assert (sum(count == 256 for count in many), large > 800) == (4, True)


@pytest.mark.parametrize(("sources", "pps"), [(1000, 0.4), (1000, 4), (500, 20)])
def test_a_crowd_does_not_become_regular_while_its_alarm_waits(sources, pps):
    traffic = Traffic()
    traffic.serve(160)
    crowd, ports = traffic.pool(sources), traffic.rng.integers(32768, 61000, sources)
    for time in range(100, 160, 5):
        traffic.add(time, crowd, SERVER, packets=5 * pps, sport=ports, dport=4000)
    [start] = starts(traffic.events())
    assert seconds(start.time) <= 125
    assert set(start.attackers) == names(crowd)


def test_an_update_comes_at_once_when_the_rate_has_doubled():
    traffic = sweep(1, 70, 400, pps=400_000)
    for start, pps in ((300, 4e6), (305, 3e6)):
        traffic.spray(traffic.pool(500), customers(1), start, 400, pps, **REFLECTION)
    told = {seconds(event.time): event.traffic.packets_per_second for event in traffic.events()}
    assert (told[305], told[315]) == (pytest.approx(4.4e6, rel=0.05), pytest.approx(7.4e6, rel=0.05))
    assert len(told) <= 13


def test_a_ceiling_does_not_wait_for_the_turn_of_its_hosts_carpet(rare_turns):
    traffic, hosts = sweep(10, 70, 150), {"198.18.0.1": 120, "198.18.0.2": 125, "198.18.0.3": 130}
    traffic.spray(traffic.pool(900), block("198.18.0.0/24", 256), 70, 150, 400_000, 1400, sport=53)
    for host, start in hosts.items():
        traffic.send(traffic.pool(1), host, start, 150, packets=100_000, size=1500, **DOWNLOAD)
    events = traffic.events(ceilings=(RateLimit("198.18.0.0/24", bps=200e6),))
    assert {host: seconds(start_of(host, events).time) - 5 for host in hosts} == hosts


def test_a_doubtful_incident_gives_way_to_a_smaller_certain_one(small_bounds):
    traffic = sweep(11, 70, 110, pps=60_000)
    traffic.spray(traffic.pool(5), OTHER, 70, 110, 100_000, (100, 300))
    traffic.spray(traffic.pool(500), SERVER, 100, 110, 80_000, **REFLECTION)
    assert [(end.victim, end.doubtful) for end in traffic.events() if end.summary] == [(OTHER, True)]


def test_incidents_above_ceilings_are_bounded_too(small_bounds):
    events = sweep(30, 70, 100).events(ceilings=(RateLimit("20.0.0.0/8", pps=10_000),))
    assert len(starts(events)) == 24


def test_a_small_new_vector_is_not_learned_while_its_incident_waits(rare_turns):
    traffic, [victim] = sweep(12, 70, 200, pps=100_000), names(customers(1))
    traffic.spray(traffic.pool(20), victim, 100, 200, 20_000, 1000, dport=4000)
    traffic.spray(traffic.pool(500), victim, 600, 610, 50_000, 1000, dport=4000)
    _, later = (start for start in starts(traffic.events()) if start.victim == victim)
    assert later.usual.packets_per_second == 0
