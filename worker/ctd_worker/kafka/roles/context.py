"""What the parts of a running worker share."""

from dataclasses import dataclass
from typing import Protocol

from confluent_kafka import Consumer
from confluent_kafka.admin import AdminClient

from ctd_worker.config.model import Config
from ctd_worker.health import Health
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.groups import GroupGuard
from ctd_worker.kafka.cluster.positions import Position
from ctd_worker.kafka.cluster.probe import Probe
from ctd_worker.kafka.cluster.survey import Place, Survey
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.cluster.transactions import Transactions
from ctd_worker.kafka.live_settings import LiveSettings
from ctd_worker.kafka.reading.starts import BEGINNING
from ctd_worker.metrics import Metrics

POLL_SECONDS = 0.1


@dataclass(frozen=True, slots=True)
class Context:
    config: Config
    """As it was at the start."""
    settings: LiveSettings
    clients: Clients
    admin: AdminClient
    metrics: Metrics
    health: Health
    probe: Probe
    guard: GroupGuard
    shards: int
    ends_at_start: dict[Place, Position]
    """Where the input ended when the worker started."""
    skips_history: bool
    """Whether a first run starts at those ends, and not at the beginning."""

    def fresh_start(self, topics: TopicSet, number: int) -> Position:
        """Where a first run starts in an input partition. One that is newer than the worker is read whole."""
        return self.ends_at_start.get(topics.locate(number), BEGINNING) if self.skips_history else BEGINNING

    def goals(self, topics: TopicSet) -> dict[int, int] | None:
        """The input offsets at which to exit, if any."""
        if not self.config.kafka.until_end:
            return None
        return {topics.number(*place): end.offset for place, end in self.ends_at_start.items()}

    def lost_the_group(self) -> None:
        self.guard.doubt()
        self.health.impair(
            "starting",
            f"the group {self.config.kafka.model_group} has dropped this worker; joining it again. If this "
            "recurs, check the broker that coordinates the group, and that the worker is not short of CPU",
            anew=True,
        )

    def transactions(self, transactional_id: str, member: Consumer) -> Transactions:
        producer = self.clients.producer(transactional_id)
        return Transactions(producer, member, self.probe, self.health, self.metrics)


class Role(Protocol):
    """One membership of the consumer group. After a KafkaException it is closed, and another is made.

    It ends the impairment `starting` once it is at work, or fit to stand by.
    """

    def turn(self, survey: Survey | None, *, can_commit: bool) -> bool:
        """Do a little work, with a new survey if there is one. True once the goals are reached and stored."""

    def commit(self) -> None:
        """Store what has been done, before leaving."""

    def close(self) -> None:
        """Leave the group, abandoning whatever is not committed."""
