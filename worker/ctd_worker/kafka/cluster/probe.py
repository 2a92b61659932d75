"""Surveys the worker's topics twice a second, off the main thread."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Future, wait
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient

from ctd_worker.health import Health
from ctd_worker.kafka.cluster.failures import cause_of, describe
from ctd_worker.kafka.cluster.offsets import ask_offsets
from ctd_worker.kafka.cluster.survey import SURVEY_SECONDS, Layout, Place, Survey, Surveyor
from ctd_worker.kafka.cluster.topics import is_embedded

_TIMEOUT = 3.0
_OUTAGE_SECONDS = 5.0
"""A shorter silence may be one broker's, which the next request will pass over."""
_WAIT_FOR_ENDS = 0.3
_PLACES_NAMED = 8


class Probe:
    """Silence from a partition may be a dead connection. Only a fresh answer shows that it is idle."""

    def __init__(
        self, admin: AdminClient, read: Sequence[str], written: Sequence[str], health: Health
    ) -> None:
        self.embedded = is_embedded(admin)
        self.up = True
        self.latest = Survey()
        self._admin = admin
        self._read = read
        self._topics = list(dict.fromkeys([*read, *written]))
        self._health = health
        self._surveyor = Surveyor(read)
        self._asked: dict[int, dict[TopicPartition, Future[Any]]] = {}
        self._taken = self.latest
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> "Probe":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def take(self) -> Survey | None:
        """The newest survey, once."""
        taken, self._taken = self._taken, self.latest
        return None if taken is self._taken else self._taken

    @property
    def can_commit(self) -> bool:
        """A transaction that names a deleted topic would hang, and its outcome be unknown."""
        return self.up and not self.latest.vanishing

    def changed_since(self, ids: dict[str, str]) -> set[str]:
        """The topics that have been deleted or made since a survey gave these ids."""
        return {topic for topic, _ in ids.items() ^ self.latest.ids.items()}

    def _watch(self) -> None:
        answered_at = time.monotonic()
        while not self._stop.is_set():
            self._admin.poll(0)
            try:
                layouts = self._layouts()
                ends = self._ends(layouts)
            # Whatever fails, this thread must live to say so, or its last survey would stand for ever.
            except Exception as error:
                if time.monotonic() - answered_at >= _OUTAGE_SECONDS:
                    self._report_outage(error)
            else:
                self.latest = self._surveyor.survey(layouts, ends, time.monotonic())
                self.up, answered_at = True, time.monotonic()
                self._health.mend("no_broker", "Kafka answers again")
                self._report_offline(sorted(self.latest.offline))
            self._stop.wait(SURVEY_SECONDS)

    def _layouts(self) -> dict[str, Layout]:
        if self.embedded:
            listed = self._admin.list_topics(timeout=_TIMEOUT).topics
            return {
                topic: Layout("", {number: at.leader for number, at in listed[topic].partitions.items()})
                for topic in listed.keys() & self._topics
            }
        layouts = {}
        answers = self._admin.describe_topics(TopicCollection(self._topics), request_timeout=_TIMEOUT)
        for topic, answer in answers.items():
            try:
                found = answer.result()
            except KafkaException as error:
                if (cause := cause_of(error)) is None or cause.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise
            else:
                leaders = {at.id: at.leader.id if at.leader else None for at in found.partitions}
                layouts[topic] = Layout(str(found.topic_id), leaders)
        return layouts

    def _ends(self, layouts: dict[str, Layout]) -> dict[Place, int]:
        """Each leader is asked by itself, and a slow one's answer is left for a later survey."""
        led: defaultdict[int, list[TopicPartition]] = defaultdict(list)
        for topic in layouts.keys() & self._read:
            for partition, leader in layouts[topic].leaders.items():
                if leader is not None and leader not in self._asked:
                    led[leader].append(TopicPartition(topic, partition))
        self._asked |= {leader: ask_offsets(self._admin, places, end=True) for leader, places in led.items()}
        wait([answer for leader in led for answer in self._asked[leader].values()], _WAIT_FOR_ENDS)
        ends = {}
        for leader, answers in list(self._asked.items()):
            if all(answer.done() for answer in answers.values()):
                del self._asked[leader]
                for place, answer in answers.items():
                    if answer.exception() is None:
                        ends[place.topic, place.partition] = answer.result().offset
        return ends

    def _report_outage(self, error: Exception) -> None:
        self.up = False
        self._surveyor.interrupt()
        remedy = "waiting for it. Check the brokers, the network and the login"
        self._health.impair("no_broker", f"Kafka does not answer ({describe(error)}); {remedy}")

    def _report_offline(self, offline: list[Place]) -> None:
        if not offline:
            self._health.mend("partition_offline", "every partition is online again")
            return
        named = ", ".join(f"{topic}[{partition}]" for topic, partition in offline[:_PLACES_NAMED])
        more = len(offline) - _PLACES_NAMED
        self._health.impair(
            "partition_offline",
            f"no broker serves {named}{f' and {more} more' * (more > 0)}; detection goes on with the other "
            "partitions where it can. Bring back the broker that holds the data, and give the topic replicas",
            anew=True,
        )
