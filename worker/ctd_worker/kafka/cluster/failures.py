"""Which Kafka failures a worker recovers from, and which need the operator."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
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
    if error.fatal() or error.code() == KafkaError._AUTO_OFFSET_RESET:
        raise KafkaException(error)
    if error.code() != KafkaError._PARTITION_EOF and throttle.allows(error.name()):
        log.warning("Kafka: %s", error.str())


def within(seconds: float, call: Callable[[], _Result]) -> _Result:
    """Make a call, or give up on it with a KafkaException. It may then still finish, unobserved.

    librdkafka can overrun its own timeouts without end: `send_offsets_to_transaction` does, now and then,
    when the broker restarts under it.
    """
    outcome: Future[_Result] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        return outcome.result(seconds)
    except TimeoutError:
        raise KafkaException(f"Kafka gave no answer in {seconds:g}s") from None
