"""The settings of brokers, topics and roles."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class KafkaSettings:
    bootstrap_servers: str = "localhost:9092"
    input_topic: str = "flows"
    """One name, or several separated by commas."""
    output_topic: str = "detections"
    group: str = "ctd-worker"
    state_topic: str = ""
    dead_letter_topic: str = ""
    slab_topic: str = ""
    role: str = "all"
    shards: int | None = None
    replicas: int | None = None
    """Of each topic that the worker creates; None for as many as suit the cluster."""
    from_beginning: bool = False
    until_end: bool = False
    commit_interval: float | None = None
    """Seconds between snapshots; None to take only as many as a quick takeover needs."""
    client: Mapping[str, str] = field(default_factory=dict, repr=False)
    """The user's librdkafka settings. They may hold passwords."""

    def __post_init__(self) -> None:
        own = {"state_topic": "state", "dead_letter_topic": "dead-letters", "slab_topic": "slabs"}
        for name, suffix in own.items():
            if not getattr(self, name):
                object.__setattr__(self, name, f"{self.group}-{suffix}")
        topics = [*self.input_topics, *(getattr(self, name) for name in ("output_topic", *own))]
        for topic in topics:
            if topics.count(topic) > 1:
                raise ValueError(f"the topic {topic} is given two uses; each needs a topic of its own")

    @property
    def input_topics(self) -> tuple[str, ...]:
        """Sorted, so that all workers number the partitions alike."""
        return tuple(sorted(set(self.input_topic.split(","))))

    @property
    def model_group(self) -> str:
        """The consumer group of the workers that run a model. Bucket workers have `group` to themselves."""
        return f"{self.group}-detect" if self.role == "detect" else self.group
