"""Blocks and idleness, with a real consumer and an injected clock."""

from contextlib import closing

import pytest
from confluent_kafka import Producer

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.positions import Position
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading import reader as reader_module
from ctd_worker.kafka.reading.reader import Reader
from tests.support.system import wait_for
from tests.support.topics import create_topic, produce


class Reading:
    def __init__(self, consumer, topic):
        self.now = 0.0
        self.reader = Reader(consumer, TopicSet((topic,)), 10, lambda: self.now)
        self.reader.add({0: Position(0)})

    def fetch(self, count):
        blocks = []
        wait_for(
            lambda: blocks.extend(self.reader.read(0.1)) or self.reader.cursors[0].position == count, "data"
        )
        return [len(block.messages) for block in blocks]

    def sight(self, end, after):
        self.now += after
        return [(len(block.messages), block.waited) for block in self.reader.sight({0: end})]


@pytest.fixture
def reading(kafka):
    topic = create_topic(kafka)
    produce(kafka, topic, [b"1234"] * 25)
    with closing(Clients(KafkaSettings(kafka)).consumer("unused")) as consumer:
        yield Reading(consumer, topic)


def test_a_part_block_is_not_committed_until_the_partition_rests_at_its_end(reading):
    assert reading.fetch(25) == [10, 10]
    assert reading.reader.offsets == {0: 20}
    assert reading.sight(25, after=0.5) == []
    assert reading.sight(25, after=0.5) == [(5, 1.0)]
    assert reading.reader.offsets == {0: 25}


def test_neither_a_backlog_nor_an_outage_counts_as_idleness(reading):
    reading.fetch(25)
    assert not any(waited for _, waited in reading.sight(40, after=100))
    assert reading.reader.lag == 15
    assert [waited for _, waited in reading.sight(25, after=100)] == [2.0]


def test_large_messages_make_smaller_blocks(reading, monkeypatch):
    monkeypatch.setattr(reader_module, "BLOCK_BYTES", 30)
    assert reading.fetch(25) == [8, 8, 8]


def test_an_open_transaction_upstream_neither_holds_a_block_back_nor_looks_idle(reading):
    reading.fetch(25)
    wait_for(lambda: list(reading.reader.read(0.1)) or reading.reader.cursors[0].drained, "the stable end")
    assert reading.sight(40, after=3) == [(5, 0.0)]
    assert reading.sight(40, after=3) == []


def test_nothing_is_read_past_the_goal(reading):
    reading.reader.cursors[0].goal = 13
    assert reading.fetch(13) == [10]
    assert [len(block.messages) for block in reading.reader.finish_reached()] == [3]
    assert reading.reader.offsets == {0: 13}


def test_a_block_keeps_each_messages_offset_time_and_key_across_gaps_and_fetches(kafka):
    topic = create_topic(kafka)
    producer = Producer({"bootstrap.servers": kafka, "transactional.id": topic})
    producer.init_transactions(30)
    sent = [(b"key %d" % n, None if n % 7 == 0 else b"%d" % n, 1_700_000_000_000 + n) for n in range(2500)]
    # Each commit leaves a marker, which takes an offset and is never delivered.
    for start in range(0, 2500, 500):
        producer.begin_transaction()
        for key, value, timestamp in sent[start : start + 500]:
            producer.produce(topic, value, key, timestamp=timestamp)
        producer.commit_transaction(30)
    with closing(Clients(KafkaSettings(kafka)).consumer("unused")) as consumer:
        reader = Reader(consumer, TopicSet((topic,)), 8192, with_keys=True)
        reader.add({0: Position(0)})
        wait_for(lambda: reader.fetch(0.1) or len(reader.cursors[0].messages) == 2500, "data")
        first, rest = reader.cut_at(0, 1503).messages, next(reader.flush()).messages
    assert [*first.offsets, *rest.offsets] == [n + n // 500 for n in range(2500)]
    assert len(first) == 1500
    assert [
        (key, None if tombstone else value, timestamp)
        for part in (first, rest)
        for key, value, tombstone, timestamp in zip(
            part.keys, part.values, part.values.tombstones, part.timestamps, strict=True
        )
    ] == sent
