"""A hook's saved position, on a real broker. Its clock is injected."""

from concurrent.futures import Future
from contextlib import ExitStack, closing

import pytest
from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import AdminClient

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.group_offsets import GroupOffsets
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.hooks.bookmark import CLIENT_PATIENCE, MOST_OPEN, Bookmark, Progress
from ctd_worker.respond.metrics import RespondMetrics
from tests.support.responding import event, saved_offset
from tests.support.system import wait_for
from tests.support.topics import client_settings, produce, unique_name

INCIDENTS = frozenset({"0123456789ab", "ba9876543210"})


class Place:
    """The bookmark of a hook, in a topic of three events."""

    def __init__(self, kafka, topic, stack):
        self.now, self.metrics = 0.0, RespondMetrics()
        settings = KafkaSettings(kafka, output_topic=topic, group=unique_name("group"))
        self.group = f"{settings.group}-respond-exec"
        self.feed = stack.enter_context(closing(EventFeed(settings, self.metrics)))
        bookmark = Bookmark(self.feed, "exec", self.metrics, lambda: self.now)
        self.bookmark = stack.enter_context(closing(bookmark))

    def metric(self, name):
        return self.metrics.registry.get_sample_value(f"ctd_respond_{name}", {"hook": "exec"})


@pytest.fixture
def place(kafka, topic):
    produce(kafka, topic, [event()] * 3)
    with ExitStack() as stack:
        yield Place(kafka, topic, stack)


@pytest.mark.parametrize(
    ("offset", "metadata", "expected"),
    [
        (2, "{topic_id} 0123456789ab ba9876543210", Progress(2, INCIDENTS)),
        (2, "another-topic-id 0123456789ab ba9876543210", Progress(0, INCIDENTS)),
        (4, "{topic_id}", Progress(0)),
        (2, "", Progress(2)),
    ],
)
def test_what_an_admin_client_saved_is_read_unless_it_is_of_another_topic(
    place, kafka, topic, offset, metadata, expected
):
    """Earlier releases saved positions this way."""
    assert place.bookmark.load() == {}
    saved = TopicPartition(topic, 0, offset, metadata.format(topic_id=place.feed.topic_id))
    admin = AdminClient(client_settings(kafka))
    admin.alter_consumer_group_offsets([ConsumerGroupTopicPartitions(place.group, [saved])])[
        place.group
    ].result(60)
    assert place.bookmark.load() == {0: expected}


def test_open_incidents_that_do_not_fit_are_counted_and_the_offset_is_saved(place):
    incidents = frozenset(f"{number:012x}" for number in range(MOST_OPEN + 50))
    place.bookmark.save({0: Progress(3, incidents)})
    [loaded] = place.bookmark.load().values()
    assert (loaded.offset, len(loaded.open_incidents & incidents)) == (3, MOST_OPEN)
    assert place.metric("unsaved_incidents") == 50


def test_a_client_that_gets_no_answers_is_replaced(place, kafka, topic, monkeypatch):
    place.bookmark.save({0: Progress(1)})
    with monkeypatch.context() as patch:
        patch.setattr(GroupOffsets, "begin_storing", lambda *_: Future())
        place.bookmark.save_soon({0: Progress(2)})
    place.now += CLIENT_PATIENCE + 1

    def is_saved():
        place.bookmark.save_soon({0: Progress(2)})
        return place.metric("unsaved_seconds") == 0

    assert not is_saved()
    wait_for(is_saved, "the save", 20)
    assert saved_offset(kafka, place.group, topic) == 2


def test_a_group_that_has_members_is_refused(place, kafka, topic):
    with closing(Consumer(client_settings(kafka) | {"group.id": place.group})) as member:
        member.subscribe([topic])
        wait_for(lambda: member.poll(0.1) or member.assignment(), "the member to join")
        with pytest.raises(UserError, match=f"another application uses the group {place.group}"):
            place.bookmark.save({0: Progress(1)})
