"""The actions topic, on a real broker."""

import time

import msgspec
import pytest
from confluent_kafka import KafkaException

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.actions.follower import ActionFollower
from ctd_worker.kafka.actions.records import parse_action
from ctd_worker.kafka.actions.topic import ActionReader, ActionTopic
from tests.support.actions import a_ban, a_deed, a_false_alarm, a_release, an_undo
from tests.support.system import wait_for
from tests.support.topics import create_topic, delete_topic, produce, read_json, settings_of, unique_name

DAY = 86_400


@pytest.fixture
def settings(kafka):
    return KafkaSettings(kafka, output_topic=unique_name("detections"))


@pytest.mark.parametrize("partitions", [None, 1])
def test_what_is_in_force_and_what_stands_is_read_back(kafka, settings, partitions):
    topic, now = ActionTopic(settings), time.time()
    assert topic.ledger(now).in_force(now) == []
    if partitions:
        create_topic(kafka, partitions, name=topic.name)
    topic.create()
    release, ban, mark = a_release(until=now + 60), a_ban(until=now + 600), a_false_alarm()
    kept, gone = a_deed(match="kept"), a_deed(match="gone")
    produce(kafka, topic.name, [b"\xff", {"record": "release", "victim": "everything"}], partition=0)
    topic.write([release, ban, mark, kept, gone, a_deed("withdraw", match="gone"), an_undo(ban)])
    topic.write([msgspec.structs.replace(ban, restated=True)])

    ledger = topic.ledger(now)
    assert ledger.in_force(now) == [release, mark]
    assert ledger.in_force(now + 1000 * DAY) == [mark]
    assert ledger.standing(now) == [kept]
    assert len(topic.history(0)) == 7


def test_old_deeds_are_not_read_and_old_commands_are_written_again(kafka, settings):
    topic, now, mark = ActionTopic(settings), time.time(), a_false_alarm()
    topic.create()
    assert int(settings_of(kafka, topic.name)["retention.ms"]) >= 365 * DAY * 1000
    long_ago = int((now - 300 * DAY) * 1000)
    produce(kafka, topic.name, [msgspec.json.encode(mark)], partition=0, timestamp_ms=long_ago)
    produce(kafka, topic.name, [msgspec.json.encode(a_deed())], partition=1, timestamp_ms=long_ago)
    assert topic.history(now - DAY) == [mark]

    with ActionFollower(settings) as follower:
        wait_for(lambda: any(each["restated"] for each in read_json(kafka, topic.name)), "the restatement")
        assert follower.in_force(now) == [mark]
    assert topic.ledger(now).restatements(now) == []


@pytest.mark.parametrize("key", ["time", "until"])
@pytest.mark.parametrize("moment", ["0001-01-01T00:00:00+12:00", "9999-12-31T23:59:59-12:00"])
def test_a_record_with_a_time_that_cannot_be_shown_is_not_sound(key, moment):
    with pytest.raises(ValueError, match="out of range"):
        parse_action(msgspec.json.encode(msgspec.to_builtins(a_ban(until=0)) | {key: moment}))


def test_a_passing_failure_at_the_start_is_not_taken_for_a_topic_without_releases(settings, monkeypatch):
    topic, release = ActionTopic(settings), a_release(until=time.time() + 600)
    topic.create()
    topic.write([release])

    def fail_once(_):
        monkeypatch.undo()
        raise KafkaException("no answer")

    monkeypatch.setattr(ActionReader, "read", fail_once)
    with ActionFollower(settings) as follower:
        assert follower.settled.wait(30)
        assert follower.in_force(time.time()) == [release]


def test_a_follower_finds_a_topic_that_comes_later_or_is_made_again(kafka, settings):
    topic = ActionTopic(settings)
    with ActionFollower(settings, writes=False) as follower:
        assert follower.settled.wait(30)
        assert topic.partitions() == []
        for command in (a_false_alarm(), a_false_alarm()):
            topic = ActionTopic(settings)
            topic.create()
            topic.write([command])
            wait_for(lambda command=command: follower.in_force(0) == [command], "the command")
            delete_topic(kafka, topic.name)
