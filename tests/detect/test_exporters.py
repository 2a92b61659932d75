"""Exporters that fall silent, return, join, or give no sampling rate."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from ctd_worker.bounds import Bound
from ctd_worker.detect import out_of_sight
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.event_time.parcel import Parcel
from ctd_worker.event_time.timing import Timing
from ctd_worker.flows.exporters import identify
from ctd_worker.kafka.state.codec import encode_state
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline
from tests.support.days import DAY
from tests.support.sampled import Sampled
from tests.support.traffic import EPOCH, OTHER, SERVER, block, feed, restored, seconds, starts, victims

GAMES = ("198.51.100.20", "203.0.113.30", "198.18.7.7")
REFLECTION = {"size": 468, "sport": 123}


class Routers(Sampled):
    """A web server behind the exporter `core`, and what the tests add behind others."""

    def __init__(self, end, rate=4000):
        super().__init__(rate)
        self.spray(None, SERVER, 0, end, 8000, 500, proto=6, dport=443, tcp_flags=0x18)
        self.all_through("core")

    def all_through(self, exporter):
        """Of the flows that have no exporter yet."""
        key, name = identify(exporter)
        self.parts = [
            each
            if each.exporter.any()
            else replace(each, exporter=each.exporter + key, exporter_names={key: name})
            for each in self.parts
        ]

    def games(self, end, scale=1):
        for server, pps in zip(GAMES, scale * np.array([60_000, 70_000, 80_000]), strict=True):
            self.spray(self.pool(400), server, 0, end, pps, (60, 240), sport=self.ports(400), dport=30_000)

    def silence(self, exporter, start, end):
        flows = self.flows()
        self.parts = [flows.take(~self._from(exporter, flows, start, end))]

    def lose_rate(self, exporter, start, end):
        flows = self.flows()
        lost = self._from(exporter, flows, start, end)
        scaled = {
            name: getattr(flows, name) / np.where(lost, self.rate, 1)
            for name in ("packets", "bytes", "sampling_rate")
        }
        self.parts = [replace(flows, has_rate=flows.has_rate & ~lost, **scaled)]

    def _from(self, exporter, flows, start, end):
        return (
            (flows.exporter == identify(exporter)[0]) & (flows.ts >= EPOCH + start) & (flows.ts < EPOCH + end)
        )

    def through_a_pipeline(self):
        pipeline, flows = Pipeline(DetectorSettings(), Timing(), Metrics()), self.flows()
        minutes = (flows.take(flows.ts // 60 == minute) for minute in np.unique(flows.ts // 60))
        parcels = (Parcel.of(0, each.take(each.ts.argsort()), 5.0) for each in minutes)
        return pipeline, [event for parcel in parcels for event in pipeline.accept(parcel)]


@pytest.mark.parametrize("fault", [Routers.silence, Routers.lose_rate])
def test_nothing_is_forgotten_while_it_cannot_be_seen(fault):
    traffic = Routers(1600)
    traffic.games(1600)
    traffic.spray(traffic.pool(300), GAMES[0], 1500, 1600, 400_000, (60, 240), dport=30_000)
    traffic.all_through("edge")
    fault(traffic, "edge", 300, 1500)
    slabs, steady = traffic.slabs(), make_detector(DetectorSettings())
    assert not feed(steady, slabs[:200])
    restarted = make_detector(DetectorSettings(), restored(steady.to_state()))
    events = feed(steady, slabs[200:])
    assert victims(events) == [GAMES[0]]
    assert feed(restarted, slabs[200:]) == events
    assert encode_state(restarted.to_state()) == encode_state(steady.to_state())


@pytest.mark.parametrize(
    ("fault", "start", "end"), [(Routers.silence, 30, 330), (Routers.lose_rate, 20, 130)]
)
def test_a_young_model_forgets_nothing_either(fault, start, end):
    traffic = Routers(end + 60)
    traffic.games(end + 60, scale=2)
    traffic.all_through("edge")
    fault(traffic, "edge", start, end)
    assert not traffic.events()


def test_long_flows_that_still_counted_when_the_silence_was_noticed_are_not_forgotten():
    traffic = Routers(2100)
    for first in range(-300, 0, 20):
        traffic.cached(
            traffic.pool(20), OTHER, first, first + 2100, 8000, traffic.rng.integers(60, 240, 20), 300
        )
    traffic.all_through("edge")
    traffic.silence("edge", 400, 1700)
    slabs, steady = traffic.slabs(), make_detector(DetectorSettings())
    assert not feed(steady, slabs[:350])
    restarted = make_detector(DetectorSettings(), restored(steady.to_state()))
    assert not feed(steady, slabs[350:]) + feed(restarted, slabs[350:])
    assert encode_state(restarted.to_state()) == encode_state(steady.to_state())
    assert not steady.to_state().sight.set_aside


def test_hosts_that_another_exporter_shows_too_keep_their_past_for_over_an_hour():
    traffic = Routers(4200, rate=16_000)
    for exporter, scale in (("core", 0.25), ("edge", 2)):
        traffic.games(4200, scale)
        traffic.all_through(exporter)
    traffic.silence("edge", 300, 4100)
    assert not traffic.events()


def test_the_pauses_of_idle_exporters_keep_no_other_hosts_past():
    traffic = Routers(3300, rate=8000)
    traffic.spray(traffic.pool(400), OTHER, 0, 600, 60_000, (60, 240), dport=30_000)
    traffic.spray(None, OTHER, 3200, 3300, 70_000, (60, 240), dport=30_000)
    traffic.all_through("core")
    for first in (100, 300, 500):
        traffic.add(np.arange(first, 3300, 660), traffic.pool(5), SERVER)
        traffic.all_through(f"idle-{first}")
    assert victims(traffic.events()) == [OTHER]


def test_the_silence_of_a_busy_exporter_outlasts_those_of_idle_ones(monkeypatch):
    monkeypatch.setattr(out_of_sight, "MAX_SILENCES", 2)
    traffic = Routers(1300)
    traffic.games(1300, scale=2)
    traffic.all_through("edge")
    traffic.silence("edge", 100, 1200)
    for time in (10, 300, 500):
        traffic.add(time, traffic.pool(1), SERVER)
        traffic.all_through(f"idle-{time}")
    assert not traffic.events()


def test_a_prefix_gets_its_past_back_too():
    traffic = Routers(1400, rate=16_000)
    traffic.spray(traffic.pool(2000), block("198.18.0.0/24", 200), 0, 1400, 400_000, (60, 240), dport=30_000)
    traffic.all_through("edge")
    traffic.silence("edge", 100, 1300)
    assert not traffic.events()


def test_a_flood_soon_after_the_first_sampling_rate_is_found():
    traffic = Routers(200)
    traffic.games(200)
    traffic.spray(None, GAMES[0], 150, 200, 200_000, (100, 1400))
    traffic.all_through("edge")
    traffic.lose_rate("edge", 0, 120)
    assert victims(traffic.events()) == [GAMES[0]]


@pytest.mark.parametrize(
    ("fault", "start", "end"),
    [(Routers.lose_rate, 0, 122), (Routers.silence, 0, 302), (Routers.silence, 100, 4002)],
    ids=["rate 0 at first", "joins", "returns after an hour"],
)
def test_an_exporter_that_arrives_gets_a_warm_up_of_its_own(fault, start, end):
    traffic = Routers(end + 200)
    traffic.games(end + 200)
    traffic.spray(traffic.pool(300), GAMES[1], end + 150, end + 200, 40_000, **REFLECTION)
    traffic.all_through("edge")
    fault(traffic, "edge", start, end)
    [start] = starts(traffic.events())
    assert (start.victim, seconds(start.began)) == (GAMES[1], pytest.approx(end + 150, abs=10))


@pytest.mark.parametrize("targets", [[OTHER], [SERVER, *GAMES]], ids=["a new host", "a known host"])
def test_a_flood_that_wakes_an_idle_exporter_is_found(targets):
    traffic = Routers(230)
    traffic.spray(None, targets[0], 200, 230, 100_000, (100, 1400))
    for target in targets[1:]:
        traffic.visitors(target, 200, 230, 8000)
    traffic.all_through("backup")
    assert victims(traffic.events()) == targets[:1]


@pytest.mark.parametrize("protect", [(), (SERVER, OTHER)], ids=["all", "protected"])
def test_a_victims_answers_do_not_make_an_idle_exporter_a_newcomer(protect):
    traffic = Routers(230)
    forged = traffic.spray(None, OTHER, 200, 230, 25_000, 60, proto=6, dport=80, tcp_flags=0x02)
    traffic.reverse(forged, tcp_flags=0x12)
    traffic.all_through("backup")
    assert victims(traffic.events(protect=protect)) == [OTHER]


def flood_behind(exporter, end, flood_until):
    traffic = Routers(end)
    traffic.visitors(block("198.18.0.0/24", 20), 0, end, 8000)
    traffic.spray(traffic.pool(300), OTHER, 100, flood_until, 60_000, **REFLECTION)
    traffic.all_through(exporter)
    return traffic


@pytest.mark.parametrize(
    ("exporter", "flood_until", "silent_until", "ends_at"),
    [("edge", 900, 800, 1200), ("edge", 300, 800, 1105), ("edge", 900, 2000, 1400), ("core", 900, 800, 1200)],
    ids=["goes on", "stopped unseen", "never returns", "the only exporter"],
)
def test_an_incident_waits_for_its_silent_exporter(caplog, exporter, flood_until, silent_until, ends_at):
    traffic = flood_behind(exporter, 1500, flood_until)
    traffic.silence(exporter, 200, silent_until)
    with caplog.at_level(logging.WARNING):
        pipeline, events = traffic.through_a_pipeline()
        events += pipeline.finish(for_ever=True)
    assert victims(events) == [OTHER]
    assert [seconds(event.time) for event in events if event.summary] == [ends_at]
    assert caplog.text.count(f"the exporter {exporter} fell silent") == 1


def test_an_incident_does_not_wait_for_another_exporter():
    traffic = flood_behind("core", 700, 200)
    traffic.games(200)
    traffic.all_through("edge")
    assert [seconds(event.time) for event in traffic.events() if event.summary] == [500]


def test_an_incident_waits_too_when_no_record_comes_at_all(caplog):
    pipeline, _ = flood_behind("core", 200, 200).through_a_pipeline()
    with caplog.at_level(logging.WARNING):
        assert not any(event.summary for event in pipeline.accept(Parcel(0, waited=1100.0)))
    assert "the exporter core fell silent" in caplog.text
    assert [event.event for event in pipeline.accept(Parcel(0, waited=100.0))] == ["end"]


def test_too_many_exporters_and_silences_are_counted(monkeypatch):
    monkeypatch.setattr(out_of_sight, "MAX_EXPORTERS", 4)
    monkeypatch.setattr(out_of_sight, "MAX_SILENCES", 2)
    traffic, detector = Routers(300), make_detector(DetectorSettings())
    for number, server in enumerate(GAMES):
        traffic.visitors(server, 0, 100 + 20 * number, 20_000)
        traffic.all_through(f"edge-{number}")
    feed(detector, traffic.slabs())
    shortfall = detector.status().shortfall
    assert (shortfall[Bound.EXPORTERS], shortfall[Bound.SILENCES]) == (60, 1)


def test_a_flood_that_was_found_before_its_rate_was_known_ends_when_it_stops():
    traffic = Routers(800)
    traffic.games(800)
    traffic.spray(traffic.pool(5000), GAMES[0], 80, 450, 300_000, **REFLECTION)
    traffic.spray(None, GAMES[1], 80, 450, 400_000, (600, 1400))
    traffic.all_through("edge")
    traffic.lose_rate("edge", 0, 120)
    events = traffic.events()
    assert all(seconds(start.time) < 120 for start in starts(events))
    assert {end.victim: seconds(end.time) for end in events if end.summary} == dict.fromkeys(GAMES[:2], 750)


def test_the_usual_strangers_of_a_prefix_are_not_forgotten_in_a_silence():
    traffic = Routers(1100, rate=8000)
    traffic.send(None, block("198.18.0.0/24", 256), 0, 1100, 400)
    traffic.all_through("edge")
    traffic.silence("edge", 100, 1050)
    assert not traffic.events()


def test_what_a_new_exporter_shows_is_no_ramp_though_earlier_days_lack_it():
    traffic = Routers(0, rate=8000)
    traffic.step = 20.0
    for day in (0, DAY):
        traffic.visitors(SERVER, day, day + 4000, 3000)
    traffic.all_through("core")
    for server in GAMES:
        traffic.spray(traffic.pool(400), server, DAY + 900, DAY + 1500, 60_000, (60, 240), dport=30_000)
    traffic.all_through("edge")
    assert not traffic.events()


def test_an_outgoing_incident_waits_too():
    traffic = Routers(1300)
    traffic.spray(block(SERVER), OTHER, 100, 900, 100_000, 44, proto=6, dport=80, tcp_flags=2)
    traffic.visitors(block("192.0.2.100", 20), 0, 1300, 8000)
    traffic.all_through("edge")
    traffic.silence("edge", 200, 800)
    events = traffic.events(outbound=True, protect=("192.0.2.0/24",))
    assert [(each.event, seconds(each.time)) for each in events if each.event != "update"] == [
        ("start", 105),
        ("end", 1200),
    ]
