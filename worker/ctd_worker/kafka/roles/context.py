"""What the parts of a running worker share."""

from dataclasses import dataclass
from typing import Protocol

from confluent_kafka.admin import AdminClient

from ctd_worker.config.model import Config
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.probe import Ends
from ctd_worker.metrics import Metrics

POLL_SECONDS = 0.1


@dataclass(frozen=True, slots=True)
class Context:
    config: Config
    clients: Clients
    admin: AdminClient
    metrics: Metrics
    shards: int
    ends_at_start: dict[int, int]
    """The input topic's end offsets when the worker started."""

    @property
    def fresh_start(self) -> dict[int, int]:
        """Where to start with nothing saved. A partition that is not listed is read from its beginning."""
        return {} if self.config.kafka.from_beginning else self.ends_at_start

    @property
    def goals(self) -> dict[int, int] | None:
        """The input offsets at which to exit, if any."""
        return self.ends_at_start if self.config.kafka.until_end else None


class Role(Protocol):
    """One membership of the consumer group. After a KafkaException it is closed, and another is made."""

    def turn(self, ends: Ends | None, *, broker_up: bool) -> bool:
        """Do a little work. Returns True once the goals are reached and committed."""

    def commit(self) -> None:
        """Store what has been done, before a clean exit."""

    def close(self) -> None:
        """Leave the group, abandoning whatever is not committed."""
