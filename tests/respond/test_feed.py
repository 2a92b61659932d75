"""Reading the topic's history, on a real broker."""

from contextlib import closing

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.metrics import RespondMetrics
from tests.support.responding import event
from tests.support.system import wait_for
from tests.support.topics import create_topic, produce


def test_the_feed_has_caught_up_only_when_every_partition_has(kafka):
    topic, notices = create_topic(kafka, partitions=3), []
    # Each partition holds more than one read returns.
    produce(kafka, topic, [event()] * 1800)
    with closing(EventFeed(KafkaSettings(kafka, output_topic=topic), RespondMetrics())) as feed:
        feed.begin(feed.offsets)

        def has_caught_up():
            notices.extend(feed.read(0.1))
            return feed.caught_up

        wait_for(has_caught_up, "the history's end", interval=0)
    assert len(notices) == 1800
