"""The settings of topics and recovery."""

from ctd_worker.config import values
from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.config.options.declaration import (
    PERIOD,
    SWITCH,
    TOPIC,
    Group,
    Kind,
    Option,
    choice,
)


def _topic_names(value: object) -> str:
    return values.text(",".join(map(values.kafka_name, values.texts(value))))


BROKERS = Option("bootstrap_servers", Kind(values.servers, "HOST:PORT"), "Brokers, separated by commas.")
FROM_BEGINNING = Option(
    "from_beginning", SWITCH, "With no saved position, start at the oldest record, not at the end."
)
UNTIL_END = Option("until_end", SWITCH, "Close the last step and exit at the topic's end.")
INPUT_TOPIC = Option(
    "input_topic", Kind(_topic_names, "TOPIC", repeats=True), "Topic of flow records. Several feed one model."
)

KAFKA = Group(
    "Kafka",
    KafkaSettings,
    (
        BROKERS,
        INPUT_TOPIC,
        Option("output_topic", TOPIC, "Topic for detections."),
        Option(
            "group", Kind(values.kafka_name, "NAME"), "Consumer group. Workers that share it share one model."
        ),
        FROM_BEGINNING,
        UNTIL_END,
    ),
)
RECOVERY = Group(
    "Recovery and scale-out",
    KafkaSettings,
    (
        Option("state_topic", TOPIC, "Compacted topic for snapshots.", "GROUP-state"),
        Option("dead_letter_topic", TOPIC, "Topic for unreadable records.", "GROUP-dead-letters"),
        Option(
            "replicas",
            Kind(values.whole(1, 32767), "N"),
            "Replicas of each topic that the worker creates.",
            "3, or as many as there are brokers",
        ),
        Option(
            "commit_interval",
            PERIOD,
            "Time between snapshots. Events do not wait for it.",
            "10s to 4m, by load",
        ),
        Option("role", choice("all", "bucket", "detect"), "Do all the work, or one half of it."),
        Option("slab_topic", TOPIC, "Topic from bucket workers to detectors.", "GROUP-slabs"),
        Option(
            "shards",
            Kind(values.whole(1, 1024), "N"),
            "Partitions of the slab topic, one model each.",
            "as the topic has, or 1",
        ),
    ),
)
