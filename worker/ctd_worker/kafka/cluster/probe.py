"""Asks the brokers, twice a second and off the main thread, where each partition ends."""

import threading
import time
from collections.abc import Sequence

from confluent_kafka import IsolationLevel, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.failures import describe, raise_if_lasting
from ctd_worker.kafka.cluster.topics import partitions_of
from ctd_worker.logs import log

_INTERVAL = 0.5
_TIMEOUT = 4.0

Ends = dict[str, dict[int, int]]
"""The end offset of each partition, by topic."""


def offsets_at(
    admin: AdminClient, topic: str, partitions: Sequence[int], *, end: bool, timeout: float = CALL_TIMEOUT
) -> dict[int, int]:
    """The first offsets or the ends. An end counts open transactions: their records are still to come."""
    spec = OffsetSpec.latest() if end else OffsetSpec.earliest()
    deadline = time.monotonic() + timeout
    while True:
        answers = admin.list_offsets(
            {TopicPartition(topic, partition): spec for partition in partitions},
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=timeout,
        )
        try:
            return {place.partition: answer.result().offset for place, answer in answers.items()}
        except KafkaException as error:
            raise_if_lasting(error)
            # A partition that is new, or has just moved, is listed a moment before its leader answers.
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


class Probe:
    """Silence from a partition may be a dead connection. Only a fresh answer shows that it is idle."""

    def __init__(self, admin: AdminClient, topics: Sequence[str]) -> None:
        self._admin = admin
        self._topics = topics
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._fresh: list[Ends] = []
        self.up = True

    def __enter__(self) -> "Probe":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def take(self) -> Ends | None:
        """The newest answer, once."""
        return self._fresh.pop() if self._fresh else None

    def _watch(self) -> None:
        while not self._stop.is_set():
            self._admin.poll(0)
            try:
                self._fresh[:] = [self._ask()]
                if not self.up:
                    log.info("Kafka answers again")
                self.up = True
            except (KafkaException, UserError) as error:
                if self.up:
                    log.warning("Kafka does not answer (%s); waiting for it", describe(error))
                self.up = False
            self._stop.wait(_INTERVAL)

    def _ask(self) -> Ends:
        ends: Ends = {}
        for topic in self._topics:
            partitions = partitions_of(self._admin, topic, _TIMEOUT)
            if not partitions:
                raise KafkaException(f"the topic {topic} is gone")
            ends[topic] = offsets_at(self._admin, topic, partitions, end=True, timeout=_TIMEOUT)
        return ends
