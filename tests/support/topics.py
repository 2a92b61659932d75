"""Create, fill and read topics. `cluster` is a bootstrap address or a dict of librdkafka settings."""

import json
import time
import uuid
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, ConfigSource, NewTopic

from tests.support.system import wait_for

TIMEOUT = 60
# Otherwise a client that happens on a frozen broker waits for a minute.
_IMPATIENT = {
    "socket.timeout.ms": 5000,
    "socket.connection.setup.timeout.ms": 2000,
    "topic.metadata.refresh.interval.ms": 1000,
    "metadata.max.age.ms": 60_000,
}
_TOPICS_OWN = ConfigSource.DYNAMIC_TOPIC_CONFIG.value


def client_settings(cluster):
    return _IMPATIENT | ({"bootstrap.servers": cluster} if isinstance(cluster, str) else dict(cluster))


def unique_name(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:10]}"


def partitions_of(client, topic):
    """The topic's partition numbers; empty while it does not exist or a partition has no leader."""
    partitions = client.list_topics(topic, timeout=TIMEOUT).topics[topic].partitions
    return sorted(partitions) if all(partition.leader >= 0 for partition in partitions.values()) else []


def topic_exists(cluster, topic):
    return bool(partitions_of(AdminClient(client_settings(cluster)), topic))


def placement(cluster, topic):
    """Each partition's metadata, in order: its `leader`, `replicas` and `isrs`."""
    found = AdminClient(client_settings(cluster)).list_topics(topic, timeout=TIMEOUT).topics[topic]
    return [partition for _, partition in sorted(found.partitions.items())]


def coordinator_of(cluster, group):
    admin = AdminClient(client_settings(cluster))
    return admin.describe_consumer_groups([group], request_timeout=TIMEOUT)[group].result().coordinator.id


def is_whole(cluster, brokers):
    """Whether all brokers are there, and every replica is in step."""
    found = AdminClient(client_settings(cluster)).list_topics(timeout=TIMEOUT)
    partitions = [partition for topic in found.topics.values() for partition in topic.partitions.values()]
    return len(found.brokers) == brokers and all(len(p.isrs) == len(p.replicas) for p in partitions)


def settings_of(cluster, topic):
    """The settings that the topic was given, without the broker's defaults."""
    admin, resource = AdminClient(client_settings(cluster)), ConfigResource("topic", topic)
    entries = admin.describe_configs([resource])[resource].result(TIMEOUT).values()
    return {entry.name: entry.value for entry in entries if entry.source == _TOPICS_OWN}


def delete_topic(cluster, topic):
    admin = AdminClient(client_settings(cluster))
    admin.delete_topics([topic])[topic].result(TIMEOUT)
    wait_for(lambda: not partitions_of(admin, topic), f"the end of {topic}", interval=0.02)


def create_topic(cluster, partitions=1, *, name=None, config=None, replicas=None):
    """Create a topic, uniquely named unless `name` is given, and return its name once it is usable.

    `replicas` lists the brokers of each partition, the leader first.
    """
    name = name or unique_name("topic")
    admin = AdminClient(client_settings(cluster))
    placed = {"replica_assignment": replicas} if replicas else {}
    admin.create_topics([NewTopic(name, partitions, config=config or {}, **placed)])[name].result(TIMEOUT)
    wait_for(lambda: partitions_of(admin, name), f"topic {name}", interval=0.02)
    return name


def produce(cluster, topic, values, *, partition=None, key=None, timestamp_ms=0):
    """Deliver values (bytes, str, None, or a dict as JSON): round-robin unless `partition` is given."""
    failures = []
    producer = Producer(
        {
            **client_settings(cluster),
            "enable.idempotence": True,
            "request.timeout.ms": 5000,
            "queue.buffering.max.messages": 0,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: error and failures.append(error),
        }
    )
    # The brokers of a cluster do not all hear of a new topic at once.
    known = wait_for(lambda: partitions_of(producer, topic), topic) if partition is None else None
    targets = known or [partition]
    for index, value in enumerate(values):
        payload = json.dumps(value) if isinstance(value, dict) else value
        target = targets[index % len(targets)]
        producer.produce(topic, payload, key, partition=target, timestamp=timestamp_ms)
    assert producer.flush(TIMEOUT) == 0, "some values were not delivered in time"
    assert not failures, failures[0]


def read_topic(cluster, topic):
    """Committed messages, by partition and offset, up to the end or the first open transaction.

    A topic that does not exist yet reads as empty, so this can be polled while a worker starts.
    """
    settings = {
        **client_settings(cluster),
        "group.id": unique_name("reader"),
        "isolation.level": "read_committed",
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "fetch.wait.max.ms": 20,
        "fetch.queue.backoff.ms": 20,
    }
    messages = []
    with closing(Consumer(settings)) as consumer:
        unfinished = set(partitions_of(consumer, topic))
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unfinished])
        deadline = time.monotonic() + TIMEOUT
        while unfinished:
            assert time.monotonic() < deadline, f"did not reach the end of {topic}"
            for message in consumer.consume(10_000, 0.05):
                if not message.error():
                    messages.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())
                elif message.error().code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                    # The leader of a new topic may be the last broker to hear of it.
                    return read_topic(cluster, topic)
                else:
                    raise KafkaException(message.error())
    return sorted(messages, key=lambda message: (message.partition(), message.offset()))


def read_json(cluster, topic):
    return [json.loads(message.value()) for message in read_topic(cluster, topic)]
