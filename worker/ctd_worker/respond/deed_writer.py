"""Writes deeds to the actions topic off the main thread, so that Kafka never delays a route."""

import threading
from queue import Empty, Full, Queue

from ctd_worker.bound_watch import BoundWatch
from ctd_worker.bounds import Bound
from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.actions.records import Deed
from ctd_worker.kafka.actions.topic import ActionsDeniedError, ActionTopic
from ctd_worker.logs import Throttle, log

MOST_WAITING = 20_000
_BATCH = 1000
_LOOK, _RETRY, _LAST_CHANCE = 0.1, 2.0, 5.0
_WARNING_INTERVAL = 3600.0


class DeedWriter:
    """A context manager. A deed is written at least once, unless the ACLs deny it or too many wait."""

    def __init__(self, settings: KafkaSettings, bounds: BoundWatch) -> None:
        self._topic = ActionTopic(settings)
        self._bounds = bounds
        self._waiting: Queue[Deed] = Queue(MOST_WAITING)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._throttle = Throttle(_WARNING_INTERVAL)

    def __enter__(self) -> "DeedWriter":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(_LAST_CHANCE)

    def write(self, deed: Deed) -> None:
        try:
            self._waiting.put_nowait(deed)
        except Full:
            self._bounds.reached(Bound.UNRECORDED_ACTIONS)

    def _work(self) -> None:
        while not (self._closing.is_set() and self._waiting.empty()):
            try:
                batch = [self._waiting.get(timeout=_LOOK)]
            except Empty:
                continue
            batch += [self._waiting.get() for _ in range(min(self._waiting.qsize(), _BATCH))]
            while not self._is_settled(batch):
                if self._closing.wait(_RETRY):
                    return

    def _is_settled(self, batch: list[Deed]) -> bool:
        try:
            self._topic.write(batch)
        # Whatever fails, this thread must live, or nothing would be recorded again.
        except Exception as error:
            if self._throttle.allows(type(error).__name__):
                log.warning("what is done goes unrecorded for now: %s", error)
            return isinstance(error, ActionsDeniedError)
        return True
