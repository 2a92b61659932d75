"""A redo that judges otherwise than the run whose events are published."""

from datetime import UTC, datetime

import pytest

from ctd_worker.detect.renaming import open_incidents
from ctd_worker.kafka.roles.reconciling import Held, Told, new_ids
from ctd_worker.kafka.state.snapshots import SnapshotStore
from tests.kafka.test_changing_settings import FIRST, FLAGS, SECOND, feed, story
from tests.support.changing import Changing
from tests.support.topics import produce, read_topic
from tests.support.traffic import SERVER, Traffic

SINCE = 1000.0


def told(*events, victim=FIRST):
    return [Told(*event.split(), victim, datetime.fromtimestamp(SINCE, UTC)) for event in events]


@pytest.mark.parametrize(
    ("published", "announced", "expected"),
    [
        (told("own start"), True, {}),
        (told("own start"), False, {"own": "own"}),
        (told("own end", "own start"), True, {"own": None}),
        (told(), True, {"own": None}),
        (told(), False, {}),
        (told("old update"), True, {"own": "old"}),
        (told("old start"), False, {"own": "old"}),
        (told("old end", "old start"), True, {"own": None}),
        (told("old start", "other start"), True, {"own": None}),
        (told("old start", victim=SECOND), True, {"own": None}),
    ],
)
def test_the_published_story_counts(published, announced, expected):
    assert new_ids([Held("own", FIRST, SINCE, announced)], published, SINCE) == expected


def test_an_incident_from_before_what_was_read_keeps_its_id():
    assert new_ids([Held("own", FIRST, SINCE - 1, True)], told("old start"), SINCE) == {}


def test_an_incident_that_awaits_its_start_can_go_on_as_a_published_one():
    traffic = Traffic()
    traffic.serve(700)
    traffic.send(traffic.pool(600), SERVER, 200, 300, proto=6, dport=443, tcp_flags=0x18, packets=300)
    run = Changing(traffic)
    assert run.until(205) == []
    [waiting] = open_incidents(run.pipeline.to_state().detector)
    run.pipeline.give_new_ids({waiting.onset.id: "old"})
    events = run.until(700)
    assert {event.id for event in events} == {"old"}
    assert [event.event for event in events] == ["update"] * (len(events) - 1) + ["end"]
    assert events[0].filters


def stored(rig):
    latest = {message.key(): message.value() for message in read_topic(rig.cluster, rig.state)}
    return {key: value for key, value in latest.items() if value is not None}


def test_a_journal_of_a_release_that_judged_otherwise_gives_each_incident_one_start_and_one_end(rig):
    """Other floors stand for the release: it saw the first flood later, and the second not at all."""
    floors = [
        f"--floor={floor}"
        for floor in (f"{FIRST}=60kpps", f"{FIRST}=1Gbps", f"{SECOND}=1Mpps", f"{SECOND}=10Gbps")
    ]
    worker = rig.watch(*floors, *FLAGS, journal=True)
    worker.wait_for(lambda: worker.value("ctd_snapshot_bytes"), "the first snapshot")
    feed(rig, 0, 100)
    feed(rig, 100, 110, FIRST, SECOND)
    feed(rig, 110, 120, FIRST, FIRST, FIRST, SECOND)
    worker.wait_for(lambda: story(rig))
    worker.kill()
    store = SnapshotStore(rig.state, stored(rig))
    store.sequence -= 1
    for key, value in store.records_for(store.state | {"in_force": None}):
        produce(rig.cluster, rig.state, [value], key=key)

    feed(rig, 120, 140, FIRST, SECOND)
    feed(rig, 140, 500)
    rig.run_to_end(*FLAGS)
    for victim in (FIRST, SECOND):
        events = [e for e in rig.events() if e["victim"] == victim and e["event"] != "update"]
        assert [event["event"] for event in events] == ["start", "end"]
        assert events[0]["id"] == events[1]["id"]


def test_a_fallback_does_not_go_back_behind_a_change_of_settings(rig):
    """The incident is one that the earlier settings would not open."""
    feed(rig, 0, 100)
    rig.run_to_end("--ignore", FIRST, *FLAGS)
    worker = rig.watch(*FLAGS, journal=True)
    worker.wait_for_log("new settings in force")
    feed(rig, 100, 120, FIRST)
    worker.wait_for(lambda: story(rig))
    worker.kill()
    records = stored(rig)
    newest = b"%d/0" % (SnapshotStore(rig.state, records).sequence % 2)
    produce(rig.cluster, rig.state, [records[newest][:-1]], key=newest)

    feed(rig, 120, 500)
    assert "is damaged" in rig.run_to_end(*FLAGS).log
    assert story(rig) == [("start", FIRST, None), ("end", FIRST, None)]
