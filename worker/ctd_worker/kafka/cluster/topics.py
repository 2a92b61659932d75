"""Checks the input topic, and creates the worker's own."""

import time
from dataclasses import dataclass, field, replace
from itertools import product

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, ResourceType

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.cluster.failures import cause_of, describe
from ctd_worker.logs import log

REPLICAS = 3
"""How many replicas a new topic gets, where the cluster has as many brokers."""
A_YEAR = {"retention.ms": str(366 * 86_400_000)}
"""The retention of events and actions, which are the only history there is."""
_BROKER_DEFAULT = -1
_SPREAD_SECONDS = 2.0
"""How long one broker may go on denying a topic that another has just created."""
# Only whole segments are compacted or deleted, so small ones save disk. Confluent Cloud takes none smaller.
_SMALL_SEGMENTS = {"segment.bytes": str(50 * 2**20)}
_STATE = {"cleanup.policy": "compact"}
_DEAD_LETTERS = {"retention.bytes": str(2**30)}
_SLABS = {"retention.ms": "86400000", "max.message.bytes": "8000000"}
_SETTINGS_REFUSED = (
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_REQUEST,
    KafkaError.POLICY_VIOLATION,
)


@dataclass(frozen=True, slots=True)
class Wanted:
    name: str
    partitions: int = 1
    essential: dict[str, str] = field(default_factory=dict)
    tuning: dict[str, str] = field(default_factory=dict)
    """Settings to do without if the broker refuses them."""
    replicas: int | None = None
    """Exactly so many; with None, up to REPLICAS."""
    holds: str = "its records"
    """For the log, should the topic be deleted."""

    def command(self, servers: str, brokers: int) -> str:
        settings = "".join(
            f" --config {key}={value}" for key, value in (self.essential | self.tuning).items()
        )
        return (
            f"kafka-topics.sh --bootstrap-server {servers} --create --topic {self.name} --partitions "
            f"{self.partitions}{settings} --replication-factor {self.replicas or min(REPLICAS, brokers)}"
        )


def partitions_of(admin: AdminClient, topic: str, timeout: float = CALL_TIMEOUT) -> list[int]:
    """A topic's partition numbers; none if it does not exist or may not be seen."""
    return sorted(admin.list_topics(topic, timeout=timeout).topics[topic].partitions)


def require_topic(admin: AdminClient, topic: str, patience: float = _SPREAD_SECONDS) -> list[int]:
    """The partitions of a topic that must exist, or appear within `patience` seconds."""
    deadline = time.monotonic() + patience
    while not (found := admin.list_topics(topic, timeout=CALL_TIMEOUT).topics[topic]).partitions:
        if found.error is not None and found.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise UserError(f"not authorized to read the topic {topic}; grant the ACLs in docs/operations.md")
        if time.monotonic() > deadline:
            raise UserError(f"the topic {topic} does not exist; check its name, or create it")
        time.sleep(0.1)
    return sorted(found.partitions)


def own_topics(settings: KafkaSettings, shards: int) -> list[Wanted]:
    """The topics that the role uses, but for the input."""
    wanted = []
    if settings.role != "all":
        wanted.append(Wanted(settings.slab_topic, shards, _SLABS, holds="any slabs not yet read"))
    if settings.role != "detect":
        wanted.append(Wanted(settings.dead_letter_topic, 1, _DEAD_LETTERS, _SMALL_SEGMENTS))
    if settings.role != "bucket":
        wanted += [
            Wanted(settings.output_topic, tuning=A_YEAR, holds="the events so far"),
            Wanted(
                settings.state_topic, shards, _STATE, _SMALL_SEGMENTS, holds="the model and its incidents"
            ),
        ]
    return [replace(topic, replicas=settings.replicas) for topic in wanted]


def prepare_topics(clients: Clients, admin: AdminClient, settings: KafkaSettings) -> int:
    """Make sure of every topic that the role uses. Returns the number of shards."""
    for topic in settings.input_topics:
        require_topic(admin, topic)
    shards = 1
    if settings.role != "all":
        shards = len(partitions_of(admin, settings.slab_topic)) or settings.shards or 1
    wanted = own_topics(settings, shards)
    create_topics(clients, admin, wanted, settings.bootstrap_servers)

    if settings.role != "all":
        # Counted again, as another worker may have created the topic first.
        shards = len(require_topic(admin, settings.slab_topic))
    if settings.shards not in (None, shards):
        if settings.role == "all":
            raise UserError("--shards needs --role bucket or --role detect")
        raise UserError(f"--shards is {settings.shards}, but {settings.slab_topic} has {shards} partitions")
    if settings.role != "bucket":
        _check_state_topic(admin, settings.state_topic, shards)
    _warn_of_lone_replicas(admin, [*settings.input_topics, *(topic.name for topic in wanted)])
    return shards


def create_topics(clients: Clients, admin: AdminClient, wanted: list[Wanted], servers: str) -> None:
    """Create those that are missing, and wait for them. If refused, the UserError gives the commands."""
    missing = [topic for topic in wanted if not partitions_of(admin, topic.name)]
    if not missing:
        return
    if is_embedded(admin):
        producer = clients.producer()
        for topic in missing:
            producer.list_topics(topic.name, timeout=CALL_TIMEOUT)
        return
    brokers = len(admin.list_topics(missing[0].name, timeout=CALL_TIMEOUT).brokers)
    refused = [(topic, reason) for topic in missing if (reason := _create(admin, topic, brokers))]
    if refused:
        commands = " ; ".join(topic.command(servers, brokers) for topic, _ in refused)
        raise UserError(f"cannot create the worker's topics ({refused[0][1]}); create them with: {commands}")
    for topic in missing:
        require_topic(admin, topic.name, CALL_TIMEOUT)


def _create(admin: AdminClient, topic: Wanted, brokers: int) -> str | None:
    """Ask for less and less until the cluster agrees. Returns its last reason if it never does."""
    # A broker that is down is not listed, yet may be given a replica: so the full number is always tried.
    counts = [topic.replicas] if topic.replicas else [REPLICAS, min(REPLICAS, brokers), _BROKER_DEFAULT]
    configs = [topic.essential | topic.tuning] + [topic.essential] * bool(topic.tuning)
    reason = None
    for replicas, config in product(dict.fromkeys(counts), configs):
        request = NewTopic(topic.name, topic.partitions, replicas, config=config)
        try:
            admin.create_topics([request], request_timeout=CALL_TIMEOUT)[topic.name].result()
        except KafkaException as error:
            code = cause.code() if (cause := cause_of(error)) is not None else None
            if code == KafkaError.TOPIC_ALREADY_EXISTS:
                return None
            reason = describe(error)
            if code not in _SETTINGS_REFUSED:
                break
        else:
            dropped = ", ".join(topic.tuning.keys() - config.keys())
            log.info("created the topic %s%s", topic.name, dropped and f" without {dropped}: {reason}")
            return None
    return reason


def _warn_of_lone_replicas(admin: AdminClient, topics: list[str]) -> None:
    lone = []
    for topic in topics:
        cluster = admin.list_topics(topic, timeout=CALL_TIMEOUT)
        partitions = cluster.topics[topic].partitions.values()
        if len(cluster.brokers) > 1 and any(len(partition.replicas) == 1 for partition in partitions):
            lone.append(topic)
    if lone:
        log.warning(
            "only one broker holds a copy of %s, so its failure would interrupt detection; add replicas with "
            "kafka-reassign-partitions.sh",
            ", ".join(lone),
        )


def is_embedded(admin: AdminClient) -> bool:
    """librdkafka's embedded cluster has no admin requests; it creates a topic when a producer asks for it."""
    return str(admin.list_topics(timeout=CALL_TIMEOUT).cluster_id).startswith("mockCluster")


def _check_state_topic(admin: AdminClient, topic: str, shards: int) -> None:
    if len(require_topic(admin, topic)) < shards:
        raise UserError(f"{topic} needs a partition for each of the {shards} shards; set a new --state-topic")
    if is_embedded(admin):
        return
    resource = ConfigResource(ResourceType.TOPIC, topic)
    try:
        policy = admin.describe_configs([resource], request_timeout=CALL_TIMEOUT)[resource].result()
    except KafkaException as error:
        log.debug("cannot check the settings of %s: %s", topic, describe(error))
        return
    if policy["cleanup.policy"].value != "compact":
        log.warning("%s should have cleanup.policy=compact, or retention may delete the model", topic)
