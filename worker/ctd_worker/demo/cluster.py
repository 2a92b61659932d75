"""The Kafka cluster that a demo runs on, and what it sets up there."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress

from confluent_kafka import KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.cluster.failures import describe
from ctd_worker.kafka.cluster.offsets import offsets_at
from ctd_worker.kafka.cluster.topics import Wanted, create_topics, partitions_of, require_topic
from ctd_worker.logs import log

INPUT_PARTITIONS = 4


@contextmanager
def embedded_cluster() -> Iterator[str]:
    """Run librdkafka's embedded cluster on loopback, and yield its address.

    It keeps only the newest 5 MiB of each partition.
    """
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    [broker] = owner.list_topics(timeout=CALL_TIMEOUT).brokers.values()
    yield f"{broker.host}:{broker.port}"


class Cluster:
    """Raises UserError if Kafka cannot be reached, and KafkaException for later failures."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.clients = Clients(settings)
        self._admin: AdminClient = self.clients.connect()

    def open_topic(self, topic: str, partitions: int = 1) -> dict[int, int]:
        """Create a topic if it is missing. Returns the end offset of each of its partitions."""
        create_topics(self.clients, self._admin, [Wanted(topic, partitions)], self.settings.bootstrap_servers)
        return offsets_at(self._admin, topic, require_topic(self._admin, topic), end=True)

    def start_group_at(self, offsets: dict[int, int]) -> None:
        """Make the worker skip what the input topic held before this run."""
        places = [TopicPartition(self.settings.input_topic, *place) for place in offsets.items()]
        with closing(self.clients.consumer(self.settings.group)) as consumer:
            consumer.commit(offsets=places, asynchronous=False)

    def remove(self, topics: Sequence[str]) -> None:
        """Delete these topics and the group. What cannot be deleted is named in the log."""
        try:
            if present := [topic for topic in topics if partitions_of(self._admin, topic)]:
                for answer in self._admin.delete_topics(present, request_timeout=CALL_TIMEOUT).values():
                    answer.result()
        except KafkaException as error:
            log.warning("could not delete the demo's topics %s: %s", ", ".join(topics), describe(error))
            return
        group = self.settings.group
        # Kafka itself drops an empty group in time.
        with suppress(KafkaException):
            self._admin.delete_consumer_groups([group], request_timeout=CALL_TIMEOUT)[group].result()
