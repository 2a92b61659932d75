"""Reads and writes the offsets of a consumer group that has no members.

It takes a consumer that never subscribes, because the admin client's calls for this are not safe:
- `list_consumer_group_offsets` crashes the process when a broker says that it is not the group's coordinator,
  as on a new cluster: https://github.com/confluentinc/librdkafka/issues/5040
- `alter_consumer_group_offsets` keeps waiting on its old connection after the coordinator has restarted:
  https://github.com/confluentinc/librdkafka/issues/5511
"""

import time
from concurrent.futures import Future
from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.cluster.failures import NoAnswerError, cause_of, within

_PASSING = (
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.NOT_COORDINATOR,
    KafkaError._WAIT_COORD,
)
"""What a broker says while it starts, or while a group moves."""
_CLOSE_SECONDS = 2.0
_RETRY_PAUSE = 0.1


class GroupOffsets:
    def __init__(self, clients: Clients, group: str) -> None:
        self._consumer = clients.consumer(group, on_commit=self._take_answer)
        self._unanswered: list[Future[None]] = []

    def fetch(self, places: list[TopicPartition]) -> list[TopicPartition]:
        """Those of the places that have an offset, with its metadata. Raises KafkaException."""
        deadline = time.monotonic() + CALL_TIMEOUT
        while True:
            try:
                found = self._consumer.committed(places, CALL_TIMEOUT)
                if error := _first_error(found):
                    raise KafkaException(error)
                return [place for place in found if place.offset >= 0]
            except KafkaException as error:
                _pause_or_raise(error, deadline)

    def store(self, places: list[TopicPartition]) -> None:
        """Wait until the offsets are stored. Raises KafkaException."""
        deadline = time.monotonic() + CALL_TIMEOUT
        while True:
            try:
                return self._wait_for(self.begin_storing(places), deadline)
            except KafkaException as error:
                _pause_or_raise(error, deadline)

    def begin_storing(self, places: list[TopicPartition]) -> Future[None]:
        """It does not wait. The answer arrives during a later `poll`."""
        answer: Future[None] = Future()
        self._consumer.commit(offsets=places, asynchronous=True)
        self._unanswered.append(answer)
        return answer

    def poll(self) -> None:
        """Call often: it also renews the login's token."""
        self._consumer.poll(0)

    def close(self) -> None:
        # The client would wait for commits that no broker answers.
        with suppress(KafkaException):
            within(_CLOSE_SECONDS, self._consumer.close)

    def _wait_for(self, answer: Future[None], deadline: float) -> None:
        while not answer.done():
            if time.monotonic() > deadline:
                raise NoAnswerError(f"Kafka gave no answer in {CALL_TIMEOUT:g}s")
            self._consumer.poll(0.01)
        answer.result()

    def _take_answer(self, error: KafkaError | None, places: list[TopicPartition]) -> None:
        answer = self._unanswered.pop(0)
        if error := error or _first_error(places):
            answer.set_exception(KafkaException(error))
        else:
            answer.set_result(None)


def _first_error(places: list[TopicPartition]) -> KafkaError | None:
    """Each partition of an answer may have failed by itself."""
    return next((place.error for place in places if place.error is not None), None)


def _pause_or_raise(error: KafkaException, deadline: float) -> None:
    cause = cause_of(error)
    if cause is None or cause.code() not in _PASSING or time.monotonic() > deadline:
        raise error
    time.sleep(_RETRY_PAUSE)
