"""Which Kafka failures a worker recovers from, and which need the operator."""

import gc
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from confluent_kafka import KafkaError, KafkaException

from ctd_worker.errors import UserError
from ctd_worker.logs import Throttle, log

_Result = TypeVar("_Result")

_ACLS = "grant the ACLs listed in docs/operations.md"
_REMEDIES = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: _ACLS,
    KafkaError.GROUP_AUTHORIZATION_FAILED: _ACLS,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: _ACLS,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: _ACLS,
    KafkaError.MSG_SIZE_TOO_LARGE: "raise max.message.bytes on the worker's topics",
    KafkaError.INCONSISTENT_GROUP_PROTOCOL: "another application uses this group; choose another --group",
    KafkaError.INVALID_SESSION_TIMEOUT: "set -X session.timeout.ms to a value that the broker allows",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "set -X transaction.timeout.ms to a value that the broker allows",
    KafkaError.FENCED_INSTANCE_ID: "give each worker its own group.instance.id",
}
_CALL_THREAD = "kafka-call"
_LOOK_SECONDS = 0.25
MAX_HUNG_CALLS = 8


class NoAnswerError(KafkaException):
    """A call was given up, and its outcome is unknown."""


class InputMovedError(KafkaException):
    """The input no longer goes on from the reader's offsets. What has been read of it is still good."""


def cause_of(error: Exception) -> KafkaError | None:
    return error.args[0] if error.args and isinstance(error.args[0], KafkaError) else None


def describe(error: Exception) -> str:
    cause = cause_of(error)
    return str(error) if cause is None else cause.str()


def raise_if_lasting(error: KafkaException) -> None:
    """Raise UserError for a failure that trying again cannot mend."""
    cause = cause_of(error)
    if cause is not None and cause.code() in _REMEDIES:
        raise UserError(f"Kafka refused: {cause.str()}; {_REMEDIES[cause.code()]}") from None


def heed(error: KafkaError, throttle: Throttle) -> None:
    """Act on an error that a consumer reports. librdkafka itself recovers from those that are only logged."""
    raise_if_lasting(KafkaException(error))
    if error.code() == KafkaError._AUTO_OFFSET_RESET:
        raise InputMovedError(error)
    if error.fatal():
        raise KafkaException(error)
    if error.code() != KafkaError._PARTITION_EOF and throttle.allows(error.name()):
        log.warning("Kafka: %s", error.str())


def within(
    seconds: float, call: Callable[[], _Result], meanwhile: Callable[[], None] = lambda: None
) -> _Result:
    """Make a call, or give up on it with NoAnswerError. It may then still finish, unobserved.

    librdkafka can overrun its own timeouts without end: `send_offsets_to_transaction` does, now and then,
    when the broker restarts under it. `meanwhile` is called often during a wait, and may raise to end it.
    """
    outcome: Future[_Result] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    deadline = time.monotonic() + seconds
    threading.Thread(target=attempt, name=_CALL_THREAD, daemon=True).start()
    while not wait([outcome], min(seconds, _LOOK_SECONDS)).done:
        meanwhile()
        if time.monotonic() >= deadline:
            raise NoAnswerError(f"Kafka gave no answer in {seconds:g}s")
    return outcome.result()


def free_old_clients() -> None:
    """Raises UserError once many hang in a call that never returns, since only an exit frees those."""
    # Clients and their callbacks' owners refer to each other, and their threads last until they are freed.
    gc.collect()
    if (hung := sum(thread.name == _CALL_THREAD for thread in threading.enumerate())) >= MAX_HUNG_CALLS:
        raise UserError(
            f"{hung} Kafka clients hang in commits whose broker failed, and only a restart frees them; "
            "start the worker again"
        )
