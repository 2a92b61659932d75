"""Creates, reads and writes the actions topic.

Commands have the first partition to themselves. They are few, so all that are in force are found without
reading what `respond` has done. A topic of one partition works too, and is slower to read.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import msgspec
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.ledger import DEEDS_WINDOW, Ledger
from ctd_worker.kafka.actions.records import Action, Deed, parse_action
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.cluster.failures import cause_of, describe
from ctd_worker.kafka.cluster.topics import A_YEAR, Wanted, create_topics, is_embedded
from ctd_worker.logs import Throttle, log

_COMMANDS, _DEEDS = 0, 1
"""Partitions."""
_DENIALS = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)
"""A producer gets the second if it may write to no topic at all."""
_BATCH = 2000
_POLL = 0.05
_NO_WAITING: dict[str, Any] = {"fetch_wait_max_ms": 10}
"""The end of a partition is told only when a fetch has waited in vain."""
_IDLE_POLL = 0.8
"""At the topic's end. The client still returns within 0.2 s of a record."""


class ActionsDeniedError(UserError):
    """Kafka's ACLs do not allow it."""

    def __init__(self, topic: str, operation: str) -> None:
        super().__init__(
            f"not authorized to {operation} the topic {topic}; see the ACLs in docs/operations.md"
        )


def is_denial(error: Exception) -> bool:
    cause = cause_of(error)
    return isinstance(error, ActionsDeniedError) or (cause is not None and cause.code() in _DENIALS)


class ActionTopic:
    """Every method waits for Kafka, and may raise UserError. A missing topic reads as an empty one."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.name = f"{settings.output_topic}-actions"
        self.group = f"{settings.group}-respond-actions"
        """It is never joined. The name is one that the ACLs of both the worker and `respond` allow."""
        self._settings = settings
        self._producer: Producer | None = None
        # A topic that the brokers made by themselves would keep commands for only a week.
        own = {"allow.auto.create.topics": "false", "message.timeout.ms": str(int(CALL_TIMEOUT * 1000))}
        self.clients = Clients(replace(settings, client={**settings.client, **own}))

    @cached_property
    def admin(self) -> AdminClient:
        return self.clients.connect()

    @cached_property
    def embedded(self) -> bool:
        return is_embedded(self.admin)

    def partitions(self) -> list[int]:
        """Empty if the topic does not exist."""
        with self._explained("find"):
            found = self.admin.list_topics(self.name, timeout=CALL_TIMEOUT).topics[self.name]
        if found.error is not None and found.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise ActionsDeniedError(self.name, "use")
        return sorted(found.partitions)

    def create(self) -> None:
        """Unless it exists."""
        if not self.partitions():
            wanted = Wanted(self.name, 2, tuning=A_YEAR, replicas=self._settings.replicas)
            with self._explained("create"):
                create_topics(Clients(self._settings), self.admin, [wanted], self._settings.bootstrap_servers)

    def ledger(self, now: float) -> Ledger:
        """The commands in force and the routes and bans that stand. `now` is in epoch seconds."""
        ledger = Ledger()
        for action, written in self._read(now - DEEDS_WINDOW):
            ledger.take(action, written)
        return ledger

    def history(self, since: float) -> list[Action]:
        """Every command, and the deeds from `since` on, in order of time and without restatements."""
        actions = (action for action, _ in self._read(since) if not action.restated)
        wanted = (each for each in actions if not isinstance(each, Deed) or each.time.timestamp() >= since)
        return sorted(wanted, key=lambda action: action.time)

    def prepare_to_write(self) -> None:
        """A new producer needs half a second, which it can spend while something else is done."""
        if self._producer is None:
            self._producer = self.clients.producer()

    def write(self, actions: Sequence[Action]) -> None:
        """Returns once the brokers have them all."""
        if not (partitions := self.partitions()):
            raise UserError(f"the topic {self.name} does not exist")
        with self._explained("write to"):
            try:
                self._send(actions, _DEEDS if _DEEDS in partitions else _COMMANDS)
            except Exception as error:
                # After a fatal error a producer takes nothing, so the next write gets a new one.
                self._producer = None
                # The client wraps a fatal error in a SystemError if delivery reports follow it.
                if isinstance(error.__cause__, KafkaException):
                    raise error.__cause__ from None
                raise

    def _send(self, actions: Sequence[Action], deeds_partition: int) -> None:
        self.prepare_to_write()
        assert self._producer is not None
        failures: list[KafkaError | None] = []
        for action in actions:
            self._producer.produce(
                self.name,
                msgspec.json.encode(action),
                partition=deeds_partition if isinstance(action, Deed) else _COMMANDS,
                on_delivery=lambda error, _: failures.append(error),
            )
        if self._producer.flush(2 * CALL_TIMEOUT):
            failures.append(KafkaError(KafkaError._MSG_TIMED_OUT))
        if failure := next(filter(None, failures), None):
            raise KafkaException(failure)

    def _read(self, deeds_since: float) -> Iterator[tuple[Action, float]]:
        if partitions := self.partitions():
            with self._explained("read"), closing(ActionReader(self, partitions, deeds_since)) as reader:
                while not reader.caught_up:
                    yield from reader.read()

    @contextmanager
    def _explained(self, operation: str) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            if is_denial(error):
                raise ActionsDeniedError(self.name, operation) from None
            raise UserError(f"cannot {operation} the topic {self.name}: {describe(error)}") from None


class ActionReader:
    """Reads every command and, unless `deeds_since` is None, the deeds from that time on.

    One that `follows` is read on past the end. It raises KafkaException, and is then of no more use.
    """

    def __init__(
        self,
        topic: ActionTopic,
        partitions: Sequence[int],
        deeds_since: float | None,
        *,
        follows: bool = False,
    ) -> None:
        self._name = topic.name
        self._throttle = Throttle()
        self._consumer = topic.clients.consumer(topic.group, **({} if follows else _NO_WAITING))
        others = [] if deeds_since is None else [number for number in partitions if number != _COMMANDS]
        self._behind = {_COMMANDS, *others}
        self._last_heard = time.monotonic()
        starts = [TopicPartition(topic.name, number, OFFSET_BEGINNING) for number in others]
        try:
            # The embedded cluster cannot look a time up.
            if starts and deeds_since and not topic.embedded:
                times = [TopicPartition(topic.name, n, max(0, int(deeds_since * 1000))) for n in others]
                starts = self._consumer.offsets_for_times(times, CALL_TIMEOUT)
            self._consumer.assign([TopicPartition(topic.name, _COMMANDS, OFFSET_BEGINNING), *starts])
        except KafkaException:
            self.close()
            raise

    @property
    def caught_up(self) -> bool:
        """Whether the end of each partition has been reached once."""
        return not self._behind

    def read(self) -> Iterator[tuple[Action, float]]:
        """The records that have come, each with the epoch seconds at which it was written."""
        for message in self._consumer.consume(_BATCH, _IDLE_POLL if self.caught_up else _POLL):
            error = message.error()
            if error is None:
                self._last_heard = time.monotonic()
                try:
                    yield parse_action(message.value() or b""), message.timestamp()[1] / 1000
                except ValueError as problem:
                    if self._throttle.allows("foreign"):
                        place = f"offset {message.offset()} of {self._name}[{message.partition()}]"
                        log.warning("skipped %s, which is not an action: %.200s", place, problem)
            elif error.code() == KafkaError._PARTITION_EOF:
                self._behind.discard(message.partition() or 0)
            elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                raise KafkaException(error)
        if self._behind and time.monotonic() - self._last_heard > CALL_TIMEOUT:
            raise KafkaException(f"no answer in {CALL_TIMEOUT:g}s")

    def close(self) -> None:
        self._consumer.close()
