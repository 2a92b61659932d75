"""Follows the actions topic off the main thread, for a process that runs for months."""

import threading
import time
from contextlib import closing

from confluent_kafka import KafkaException, TopicCollection

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.ledger import DEEDS_WINDOW, Ledger, Term
from ctd_worker.kafka.actions.records import Deed, Override
from ctd_worker.kafka.actions.topic import ActionReader, ActionTopic, is_denial
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.failures import describe
from ctd_worker.logs import Throttle, log

PATIENCE = 60.0
"""Seconds for which a start waits for a topic that may hold commands, and cannot be read just now."""
_RETRY = 1.0
_CHECK_INTERVAL = 2.0
_CREATE_INTERVAL = 60.0
_WARNING_INTERVAL = 3600.0
_RESTATE_INTERVAL = 86_400.0


class ActionFollower:
    """A context manager. Nothing here waits or raises: while the topic cannot be read, what was read holds.

    If it `writes`, it creates the topic and restates old commands. With `deeds` it also knows what stands.
    """

    def __init__(self, settings: KafkaSettings, *, writes: bool = True, deeds: bool = False) -> None:
        self.settled = threading.Event()
        """Set once the topic has been read to its end, or found missing or denied, or PATIENCE is over."""
        self.problem: str | None = None
        """Why the topic cannot be read."""
        self.changes = 0
        """It grows whenever records have come."""
        self._topic = ActionTopic(settings)
        self._writes = writes
        self._deeds = deeds
        self._ledger = Ledger()
        self._lock = threading.Lock()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._persevere, daemon=True)
        self._creating = Throttle(_CREATE_INTERVAL)
        self._restating = Throttle(_RESTATE_INTERVAL)
        self._warning = Throttle(_WARNING_INTERVAL)

    def __enter__(self) -> "ActionFollower":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        # During an outage the thread may be inside a long call, which must not hold up an exit.
        self._thread.join(_RETRY)

    def in_force(self, now: float) -> list[Override]:
        """As `Ledger.in_force`."""
        with self._lock:
            return self._ledger.in_force(now)

    def terms(self, now: float) -> list[Term]:
        """As `Ledger.terms`."""
        with self._lock:
            return self._ledger.terms(now)

    def latest_deeds(self, now: float) -> list[Deed]:
        """As `Ledger.latest_deeds`."""
        with self._lock:
            return self._ledger.latest_deeds(now)

    def _persevere(self) -> None:
        gives_up = time.monotonic() + PATIENCE
        while not self._stop.is_set():
            is_empty_for_us = False
            try:
                if partitions := self._topic.partitions():
                    self._follow(partitions)
                    continue
                is_empty_for_us = True
                if self._writes and self._creating.allows("create"):
                    self._topic.create()
                    continue
            # Whatever fails, this thread must live, or no later command would be obeyed.
            except Exception as error:
                is_empty_for_us |= is_denial(error)
                self.problem = str(error) if isinstance(error, UserError) else describe(error)
                if self._warning.allows(type(error).__name__) and not self._stop.is_set():
                    log.warning("no new commands can be read from %s: %s", self._topic.name, self.problem)
            # To go on after a passing failure would bring back every route that has been released.
            if is_empty_for_us or time.monotonic() > gives_up:
                self.settled.set()
            self._stop.wait(_RETRY)

    def _follow(self, partitions: list[int]) -> None:
        """Returns when it must stop, or the topic is no longer the same."""
        identity, checked = self._identity(), time.monotonic()
        ledger, since = Ledger(), time.time() - DEEDS_WINDOW if self._deeds else None
        with closing(ActionReader(self._topic, partitions, since, follows=True)) as reader:
            while not self._stop.is_set():
                actions = list(reader.read())
                with self._lock:
                    for action, written in actions:
                        if self._deeds or not isinstance(action, Deed):
                            ledger.take(action, written)
                    if not reader.caught_up:
                        continue
                    self.changes += bool(actions) or self._ledger is not ledger
                    self._ledger, self.problem = ledger, None
                self.settled.set()
                if self._writes and self._restating.allows("restate"):
                    self._restate(ledger)
                if time.monotonic() - checked > _CHECK_INTERVAL:
                    if self._identity() != identity:
                        return
                    checked = time.monotonic()

    def _identity(self) -> tuple[str, int]:
        """A topic that is deleted and made again has another id."""
        admin, name = self._topic.admin, self._topic.name
        admin.poll(0)
        if self._topic.embedded:
            return "", 0
        found = admin.describe_topics(TopicCollection([name]), request_timeout=CALL_TIMEOUT)[name].result()
        return str(found.topic_id), len(found.partitions)

    def _restate(self, ledger: Ledger) -> None:
        try:
            if due := ledger.restatements(time.time()):
                self._topic.write(due)
        except (UserError, KafkaException) as error:
            log.warning("old commands will be lost to retention, as they cannot be written again: %s", error)
