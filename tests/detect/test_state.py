"""Snapshots, breaks in time, and the bounds on memory."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from ctd_worker.detect.baselines import clients, usual_rates, usual_sources
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.incidents import room
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings, RateLimit
from ctd_worker.kafka.state.codec import decode_state, encode_state
from tests.support.traffic import (
    NTP,
    OTHER,
    SERVER,
    SYN,
    THIRD,
    WEB,
    Traffic,
    block,
    feed,
    seconds,
    starts,
    victims,
)


@pytest.fixture(scope="module")
def eventful():
    traffic = Traffic()
    traffic.serve(330, clients=300, each_step=150)
    traffic.reverse(traffic.send(None, OTHER, 0, 330, 30, duration=40, **WEB))
    botnet = traffic.pool(400)
    traffic.send(botnet, SERVER, 70, 100, 200, **(NTP | {"packets": 200}))
    traffic.send(None, block("198.18.0.0/24", 256), 110, 130, 400, **SYN)
    traffic.send(botnet, THIRD, 300, 320, 300, duration=30, **(NTP | {"packets": 100}))
    traffic.send(None, THIRD, 500, 510, 5)
    return traffic.slabs()


@pytest.fixture
def under_attack():
    """A detector with an open incident, and the slabs that led to it."""
    traffic = Traffic()
    traffic.serve(100)
    traffic.send(None, SERVER, 80, 100, 500, **SYN)
    detector, slabs = make_detector(DetectorSettings()), traffic.slabs()
    [start] = starts(feed(detector, slabs))
    return detector, slabs, start


@pytest.mark.parametrize(
    "settings",
    [
        DetectorSettings(max_fibers=6, ceilings=(RateLimit(THIRD, pps=300),)),
        DetectorSettings(detector="paper"),
    ],
    ids=["residual", "paper"],
)
def test_restoring_at_every_step_changes_nothing(eventful, settings):
    steady, restored = make_detector(settings), make_detector(settings)
    events = []
    for slab in eventful:
        restored = make_detector(settings, decode_state(encode_state(restored.to_state())))
        events += (expected := steady.update(slab, Policy(settings)))
        assert msgspec.json.encode(restored.update(slab, Policy(settings))) == msgspec.json.encode(expected)
        assert restored.status() == steady.status()
    assert encode_state(restored.to_state()) == encode_state(steady.to_state())
    assert {event.event for event in events} >= {"start", "end"}


def test_a_snapshot_is_not_changed_by_later_steps(eventful):
    detector = make_detector(DetectorSettings())
    feed(detector, eventful[:17])
    state = detector.to_state()
    before = encode_state(state)
    feed(detector, eventful[17:])
    assert encode_state(state) == before


@pytest.mark.parametrize(
    "changes",
    [
        {"sensitivity": 1.2, "min_sources": 70, "seed": 5, "max_attackers": 3, "max_pairs": 5000},
        {"max_fibers": 2, "warmup": 20, "ignore": (OTHER,), "ceilings": (RateLimit(THIRD, pps=1e6),)},
        {"max_fibers": 0},
    ],
    ids=["thresholds", "scope", "empty R"],
)
def test_tuning_across_a_restore_keeps_the_model_and_the_incidents(eventful, changes):
    detector = make_detector(DetectorSettings())
    [start] = starts(feed(detector, eventful[:17]))
    tuned = make_detector(DetectorSettings(**changes), decode_state(encode_state(detector.to_state())))
    assert tuned.status().warmup_remaining == 0
    assert tuned.status().fibers == changes.get("max_fibers", detector.status().fibers)
    events = feed(tuned, eventful[17:], Policy(DetectorSettings(**changes)))
    assert victims(events) == ["198.18.0.0/24", THIRD]
    assert [event.event for event in events if event.id == start.id][-1] == "end"


def test_an_id_depends_only_on_the_victim_and_the_first_step():
    def incident(seed, victim, start):
        traffic = Traffic(seed=seed)
        traffic.send(None, victim, start, start + 5, 500 + seed, **SYN)
        return traffic.events(warmup=0, seed=seed)[0].id

    assert incident(1, SERVER, 0) == incident(2, SERVER, 0)
    assert len({incident(1, SERVER, 0), incident(1, SERVER, 5), incident(1, OTHER, 0)}) == 3


def test_an_incident_that_runs_out_in_a_gap_ends_when_it_ran_out(under_attack):
    detector, _, start = under_attack
    later = Traffic()
    later.add(10**9, later.pool(1), OTHER)
    [end] = feed(detector, later.slabs())
    assert (end.id, end.event, seconds(end.time)) == (start.id, "end", 400)


@pytest.mark.parametrize("kind", ["residual", "paper"])
def test_empty_slabs_are_steps_like_any_other(under_attack, kind):
    slabs = under_attack[1]
    settings = DetectorSettings(detector=kind, ceilings=(RateLimit(OTHER, pps=1),) * (kind != "paper"))
    detector, policy = make_detector(settings), Policy(settings)
    empty = [
        replace(slabs[0], step=slabs[0].step + step, records=0, rows=slabs[0].rows[:0]) for step in range(90)
    ]
    small = Traffic()
    small.add(0, small.pool(1), THIRD)
    assert not feed(detector, small.slabs() + empty[1:16], policy)
    assert detector.status().warmup_remaining == 0
    events = feed(detector, slabs[16:17] + empty[17:], policy)
    assert [(event.event, seconds(event.time)) for event in events] == [("start", 85), ("end", 385)]


def test_end_incidents_acts_as_a_gap_would(under_attack):
    detector, _, start = under_attack
    assert [incident.victim for incident in detector.status().incidents] == [SERVER]
    [end] = detector.end_incidents()
    assert (end.id, seconds(end.time), end.summary.reason) == (start.id, 400, "quiet")
    assert not detector.end_incidents()
    assert not detector.status().incidents
    resumed = Traffic()
    resumed.send(None, SERVER, 100, 105, 500, **SYN)
    [again] = feed(detector, resumed.slabs())
    assert (again.event, again.id != start.id) == ("start", True)


def test_a_clock_reset_ends_incidents_and_keeps_what_was_learned(under_attack):
    detector, slabs, start = under_attack
    [end] = feed(detector, slabs[:1])
    assert (end.id, seconds(end.time), end.summary.reason) == (start.id, 100, "clock_reset")
    assert detector.status().fibers > 0
    [again] = feed(detector, slabs[1:17])
    assert again.usual.sources == pytest.approx(33, abs=1)


def test_open_incidents_are_bounded_and_a_large_attack_displaces_a_small_one(monkeypatch):
    monkeypatch.setattr(room, "MAX_INCIDENTS", 5)
    traffic = Traffic()
    traffic.send(None, traffic.pool(20), 0, 20, 8000, **SYN)
    traffic.send(None, SERVER, 15, 20, 5000, **SYN)
    detector = make_detector(DetectorSettings(warmup=0))
    events = feed(detector, traffic.slabs())
    assert len(victims(events)) == 6
    assert [event.summary.reason for event in events if event.summary] == ["displaced"]
    assert len(detector.status().incidents) == 5
    assert SERVER in victims(events)


@pytest.mark.parametrize("kind", ["residual", "paper"])
def test_the_state_stays_bounded_under_ever_changing_addresses(monkeypatch, kind):
    monkeypatch.setattr(usual_sources, "MAX_TARGETS", 400)
    monkeypatch.setattr(usual_rates, "MAX_CELLS", 400)
    monkeypatch.setattr(clients, "MAX_PAIRS", 2000)
    monkeypatch.setattr(clients, "MOST_A_STEP", 500)
    traffic = Traffic()
    for start in range(0, 750, 5):
        traffic.send(None, traffic.pool(50), start, start + 5, 150, duration=20, **WEB)
        traffic.send(None, traffic.pool(1), start, start + 5, 20, **WEB)
    traffic.send(None, SERVER, 60, 750, 600, **SYN)
    detector = make_detector(DetectorSettings(detector=kind, max_fibers=8))
    sizes = []
    for slab in traffic.slabs():
        feed(detector, [slab])
        sizes.append(len(encode_state(detector.to_state())))
    assert np.max(sizes[110:]) < 1.1 * np.max(sizes[70:110])
    assert detector.status().fibers == 8
    assert detector.status().evictions > 0
