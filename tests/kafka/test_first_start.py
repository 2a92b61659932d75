"""The first client of a cluster with Kafka's own defaults.

Such a cluster makes the 50 partitions for groups, and the 50 for transactions, only when they are first
needed. Meanwhile it gives answers that the quick brokers of the other tests hardly ever give.
"""

import pytest

from tests.support.brokers import LocalBroker
from tests.support.responding import VICTIM, Receiver, event, saved_offset
from tests.support.rig import Rig, expected_events, traffic
from tests.support.topics import create_topic, placement, produce


@pytest.fixture
def new_cluster(tmp_path):
    with LocalBroker(tmp_path / "kafka", "--stock") as broker:
        yield broker.address


def test_the_worker_starts_and_detects(new_cluster, ctd_worker):
    rig = Rig(new_cluster, ctd_worker)
    rig.feed(traffic())
    worker = rig.start("--from-beginning", "--until-end")
    assert worker.wait() == 0
    assert len(placement(new_cluster, "__consumer_offsets")) == 50
    assert {each["id"] for each in rig.events()} == {each["id"] for each in expected_events()}


def test_respond_starts_and_saves_its_position(new_cluster, ctd_worker):
    topic, receiver = create_topic(new_cluster), Receiver()
    produce(new_cluster, topic, [event()])
    place = ("--bootstrap-servers", new_cluster, "--output-topic", topic, "--metrics-port", 0)
    try:
        flags = ("--webhook", receiver.url, "--from-beginning", "--until-end")
        assert ctd_worker("respond", *place, *flags, env={"no_proxy": "*"}).wait() == 0
    finally:
        receiver.close()
    assert receiver.accepted == [("start", VICTIM)]
    assert saved_offset(new_cluster, "ctd-worker-respond-webhook", topic) == 1
