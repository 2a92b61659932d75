"""Builds the Kafka clients, and turns their start-up failures into one clear line."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.failures import cause_of, describe
from ctd_worker.kafka.cluster.msk import with_iam_login
from ctd_worker.logs import Throttle, log

CALL_TIMEOUT = 10.0
"""Seconds that an ordinary request to the broker may take."""

_Client = TypeVar("_Client")

# A frozen broker keeps its connections open, and only these timeouts make a client ask another. With
# librdkafka's, that takes a minute, though the cluster has moved the broker's work in about 12 s.
_SOCKET_TIMEOUT_MS = 5000
_COMMON_DEFAULTS = {
    "client.id": "ctd-worker",
    "enable.metrics.push": False,
    "reconnect.backoff.max.ms": 2000,
    "socket.timeout.ms": _SOCKET_TIMEOUT_MS,
    "socket.connection.setup.timeout.ms": _SOCKET_TIMEOUT_MS,
    # The load balancers of managed services drop idle connections without a word.
    "socket.keepalive.enable": True,
    # Clients must also notice a new leader or partition sooner than in librdkafka's five minutes.
    "topic.metadata.refresh.interval.ms": 3000,
    "metadata.max.age.ms": 180_000,
}
_CONSUMER_DEFAULTS = {
    # A dead worker is replaced after the session timeout.
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    # With librdkafka's one second, a fast reader starves whenever its queue has been full.
    "fetch.queue.backoff.ms": 20,
    # The client spends hundreds of bytes on each message that waits, and by default lets 100,000 wait.
    "queued.min.messages": 40_000,
    "fetch.wait.max.ms": 200,
    # A request to join has no short timeout, so a member must find out by itself that its coordinator moved.
    "coordinator.query.interval.ms": 3000,
}
_CONSUMER_RULES = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "group.protocol": "classic",
    "partition.assignment.strategy": "cooperative-sticky",
}
_PRODUCER_DEFAULTS = {
    "compression.type": "zstd",
    "compression.level": 1,
    "partitioner": "murmur2_random",
    "message.max.bytes": 16_000_000,
}
_PRODUCER_RULES = {"enable.idempotence": True, "acks": "all"}
_RULED = {*_CONSUMER_RULES, *_PRODUCER_RULES, "transactional.id"}


class _LibraryLog(logging.Handler):
    """librdkafka repeats every failed connection, so its own log shows only at the debug level."""

    def emit(self, record: logging.LogRecord) -> None:
        log.debug("librdkafka: %s", record.getMessage())


class Clients:
    """The user's librdkafka settings beat our defaults, but not the rules that the guarantees rest on."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._servers = settings.bootstrap_servers
        allowed = {key: value for key, value in settings.client.items() if key not in _RULED}
        self._user = with_iam_login(allowed, self._servers)
        for key in sorted(_RULED & settings.client.keys()):
            log.warning("ignoring the Kafka setting %s: the worker sets it itself", key)
        self._logger = logging.Logger("librdkafka")
        self._logger.addHandler(_LibraryLog())
        self._throttle = Throttle()
        self._connected = False
        self._last_error: KafkaError | None = None

    def consumer(self, group: str, on_commit: Callable[..., None] | None = None, **rules: Any) -> Consumer:
        """`rules` are further settings, with underscores for dots, that the user cannot change."""
        own = {"group.id": group} | ({"on_commit": on_commit} if on_commit else {})
        return self._build(Consumer, _CONSUMER_DEFAULTS, _CONSUMER_RULES | own | _dotted(rules))

    def producer(self, transactional_id: str | None = None) -> Producer:
        if transactional_id is None:
            return self._build(Producer, _PRODUCER_DEFAULTS, _PRODUCER_RULES)
        # The open transaction of a killed bucket worker holds the detectors up until it times out.
        defaults = _PRODUCER_DEFAULTS | {"transaction.timeout.ms": 20_000}
        # When no broker answers, librdkafka forgets them all and starts over from the bootstrap servers. Its
        # next commit then waits for ever on the forgotten coordinator. A producer that fails is replaced
        # anyway, and the new one starts from those servers.
        # https://github.com/confluentinc/librdkafka/issues/5511
        defaults["metadata.recovery.strategy"] = "none"
        # librdkafka refuses a socket timeout that is longer than the transaction's.
        if (chosen := self._user.get("transaction.timeout.ms", "")).isdecimal():
            defaults["socket.timeout.ms"] = min(int(chosen), _SOCKET_TIMEOUT_MS)
        # A state topic that the brokers made by themselves, after a deletion, would not be compacted.
        rules = {"transactional.id": transactional_id, "allow.auto.create.topics": False}
        return self._build(Producer, defaults, _PRODUCER_RULES | rules)

    def connect(self) -> AdminClient:
        """An admin client that has reached the cluster. Raises UserError with the reason if it cannot."""
        admin = self._build(AdminClient, {}, {"allow.auto.create.topics": False})
        deadline = time.monotonic() + CALL_TIMEOUT
        while not self._connected:
            try:
                admin.list_topics(timeout=1)
                break
            except KafkaException as error:
                admin.poll(0)
                cause = self._last_error.str() if self._last_error else describe(error)
                code = self._last_error.code() if self._last_error else None
                if code == KafkaError._AUTHENTICATION:
                    raise UserError(f"Kafka at {self._servers} refused the login: {cause}") from None
                if code == KafkaError._SSL:
                    raise UserError(f"TLS to Kafka at {self._servers} failed: {cause}") from None
                if time.monotonic() > deadline:
                    raise UserError(f"cannot reach Kafka at {self._servers}: {cause}") from None
        self._connected = True
        return admin

    def _build(
        self, kind: Callable[[dict[str, Any]], _Client], defaults: dict[str, Any], rules: dict[str, Any]
    ) -> _Client:
        own = {"bootstrap.servers": self._servers, "logger": self._logger, "error_cb": self._on_error}
        try:
            return kind(_COMMON_DEFAULTS | defaults | self._user | rules | own)
        except KafkaException as error:
            # No token came in time, which says nothing of the settings once they have worked.
            cause = cause_of(error)
            if (
                self._connected
                and cause is not None
                and cause.code() == KafkaError.SASL_AUTHENTICATION_FAILED
            ):
                raise
            raise UserError(f"bad Kafka setting: {describe(error)}") from None
        except (TypeError, ValueError) as error:
            raise UserError(f"bad Kafka setting: {error}") from None

    def _on_error(self, error: KafkaError) -> None:
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            return
        self._last_error = error
        if self._connected and self._throttle.allows(error.name()):
            refused = "the login was refused: " if error.code() == KafkaError._AUTHENTICATION else ""
            log.warning("Kafka: %s%s", refused, error.str())


def _dotted(settings: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("_", "."): value for key, value in settings.items()}
