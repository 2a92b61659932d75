"""Calm steps wait to be judged together. That must save work, and must neither hide nor delay an attack."""

import pytest

from ctd_worker.detect import calm
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings, RateLimit
from tests.support.sampled import ACK, Sampled
from tests.support.traffic import DEFAULT_POLICY, OTHER, SERVER, block, feed, seconds, starts

ATTACKS = {
    "reflection": (900, OTHER, 40_000, {"size": 468, "sport": 123}, {}),
    "one server": (1, SERVER, 90_000, {"size": 1400}, {}),
    "carpet": (900, block("198.18.0.0", 256), 60_000, {"size": 1400, "sport": 53}, {}),
    "acks": (3000, SERVER, 150_000, {"size": 552, "proto": 6, "dport": 443, "tcp_flags": ACK}, {}),
    "a low floor": (900, OTHER, 9000, {"size": 468, "sport": 123}, {"sensitivity": 4}),
    "a ceiling": (1, OTHER, 9000, {"size": 1400, "proto": 6}, {"ceilings": (RateLimit(OTHER, pps=5000),)}),
}


@pytest.mark.parametrize("name", ATTACKS)
def test_an_attack_after_a_calm_is_announced_in_the_same_step_as_without_waiting(name, monkeypatch):
    senders, victim, pps, fields, options = ATTACKS[name]
    traffic = Sampled()
    traffic.hoster(830)
    traffic.spray(traffic.pool(senders), victim, 785, 830, pps, **fields)
    [start] = starts(traffic.events(**options))
    monkeypatch.setattr(calm, "MOST_ROWS", 0)
    [prompt] = starts(traffic.events(**options))
    assert (start.victim, seconds(start.time)) == (prompt.victim, seconds(prompt.time))
    assert start.usual.packets_per_second == pytest.approx(prompt.usual.packets_per_second, rel=0.05)


def test_a_small_crowd_after_a_calm_is_not_delayed():
    traffic = Sampled()
    traffic.serve(830)
    traffic.send(None, SERVER, 785, 830, 300, proto=6, dport=443, tcp_flags=2, size=44)
    assert seconds(starts(traffic.events())[0].time) == 790


def test_most_calm_steps_wait_and_all_are_learned_from():
    traffic, detector, judged = Sampled(), make_detector(DetectorSettings()), 0
    traffic.hoster(1800)
    slabs = traffic.slabs()
    feed(detector, slabs[:120])
    for slab in slabs[120:]:
        detector.update(slab, DEFAULT_POLICY)
        judged += bool(detector.view_seconds)
    detector.catch_up(DEFAULT_POLICY)
    assert judged < 240 / 6
    assert detector.to_state().what.ticks.count == 360
