"""Checks the input topic, and creates the worker's own."""

from dataclasses import dataclass, field

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, ResourceType

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.failures import cause_of, describe
from ctd_worker.logs import log

# Compaction skips the active segment, and a restore reads all that compaction has left: keep segments small.
_STATE = {
    "cleanup.policy": "compact",
    "segment.bytes": str(32 * 2**20),
    "segment.ms": "3600000",
    "min.cleanable.dirty.ratio": "0.1",
}
_DEAD_LETTERS = {"retention.bytes": str(2**30), "segment.bytes": str(128 * 2**20)}
_SLABS = {"retention.ms": "86400000", "max.message.bytes": "8000000"}


@dataclass(frozen=True, slots=True)
class Wanted:
    name: str
    partitions: int = 1
    config: dict[str, str] = field(default_factory=dict)

    def command(self, servers: str) -> str:
        settings = "".join(f" --config {key}={value}" for key, value in self.config.items())
        return (
            f"kafka-topics.sh --bootstrap-server {servers} --create --topic {self.name} "
            f"--partitions {self.partitions}{settings}"
        )


def partitions_of(admin: AdminClient, topic: str, timeout: float = CALL_TIMEOUT) -> list[int]:
    """A topic's partition numbers; none if it does not exist or may not be seen."""
    return sorted(admin.list_topics(topic, timeout=timeout).topics[topic].partitions)


def require_topic(admin: AdminClient, topic: str) -> list[int]:
    """The partitions of a topic that must exist."""
    found = admin.list_topics(topic, timeout=CALL_TIMEOUT).topics[topic]
    if found.error is not None and found.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise UserError(f"not authorized to read the topic {topic}; grant the ACLs in docs/operations.md")
    if not found.partitions:
        raise UserError(f"the topic {topic} does not exist; check its name, or create it")
    return sorted(found.partitions)


def prepare_topics(clients: Clients, admin: AdminClient, settings: KafkaSettings) -> int:
    """Make sure of every topic that the role uses. Returns the number of shards."""
    require_topic(admin, settings.input_topic)
    wanted, shards = [], 1
    if settings.role != "all":
        shards = len(partitions_of(admin, settings.slab_topic)) or settings.shards or 1
        wanted.append(Wanted(settings.slab_topic, shards, _SLABS))
    if settings.role != "detect":
        wanted.append(Wanted(settings.dead_letter_topic, 1, _DEAD_LETTERS))
    if settings.role != "bucket":
        wanted += [Wanted(settings.output_topic), Wanted(settings.state_topic, shards, _STATE)]
    create_topics(clients, admin, wanted, settings.bootstrap_servers)

    if settings.role != "all":
        # Counted again, as another worker may have created the topic first.
        shards = len(partitions_of(admin, settings.slab_topic))
    if settings.shards not in (None, shards):
        if settings.role == "all":
            raise UserError("--shards needs --role bucket or --role detect")
        raise UserError(f"--shards is {settings.shards}, but {settings.slab_topic} has {shards} partitions")
    if settings.role != "bucket":
        _check_state_topic(admin, settings.state_topic, shards)
    return shards


def create_topics(clients: Clients, admin: AdminClient, wanted: list[Wanted], servers: str) -> None:
    """Create those that are missing, and wait for them. If refused, the UserError gives the commands."""
    missing = [topic for topic in wanted if not partitions_of(admin, topic.name)]
    if missing and _is_embedded(admin):
        producer = clients.producer()
        for topic in missing:
            producer.list_topics(topic.name, timeout=CALL_TIMEOUT)
        return
    refused: list[tuple[Wanted, str]] = []
    for topic in missing:
        request = NewTopic(topic.name, topic.partitions, -1, config=topic.config)
        try:
            admin.create_topics([request], request_timeout=CALL_TIMEOUT)[topic.name].result()
            log.info("created the topic %s", topic.name)
        except KafkaException as error:
            cause = cause_of(error)
            if cause is None or cause.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                refused.append((topic, describe(error)))
    if refused:
        commands = " ; ".join(topic.command(servers) for topic, _ in refused)
        raise UserError(f"cannot create the worker's topics ({refused[0][1]}); create them with: {commands}")
    for topic in missing:
        for _ in range(100):
            if partitions_of(admin, topic.name):
                break
            admin.poll(0.1)


def _is_embedded(admin: AdminClient) -> bool:
    """librdkafka's embedded cluster has no admin requests; it creates a topic when a producer asks for it."""
    return str(admin.list_topics(timeout=CALL_TIMEOUT).cluster_id).startswith("mockCluster")


def _check_state_topic(admin: AdminClient, topic: str, shards: int) -> None:
    if len(partitions_of(admin, topic)) < shards:
        raise UserError(f"{topic} needs a partition for each of the {shards} shards; set a new --state-topic")
    if _is_embedded(admin):
        return
    resource = ConfigResource(ResourceType.TOPIC, topic)
    try:
        policy = admin.describe_configs([resource], request_timeout=CALL_TIMEOUT)[resource].result()
    except KafkaException as error:
        log.debug("cannot check the settings of %s: %s", topic, describe(error))
        return
    if policy["cleanup.policy"].value != "compact":
        log.warning("%s should have cleanup.policy=compact, or retention may delete the model", topic)
