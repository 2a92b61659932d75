"""Keeps two deployments out of one consumer group, where each would fence the other's commits."""

import io
import struct
import time
import warnings
from collections.abc import Callable, Collection, Iterator

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from ctd_worker.errors import UserError
from ctd_worker.health import Health
from ctd_worker.kafka.cluster.failures import describe
from ctd_worker.logs import log

_TIMEOUT = 2.0
_SUBSCRIPTION = struct.Struct(">hi")
_REST_SECONDS = 2.0


class GroupGuard:
    """A newcomer that finds strangers exits. A worker that was there before waits for them to go."""

    def __init__(
        self,
        admin: AdminClient | None,
        group: str,
        topics: Collection[str],
        health: Health,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`topics` are those that the group shares out. With no `admin`, nothing is checked."""
        self._admin = admin
        self._group = group
        self._topics = set(topics)
        self._health = health
        self._clock = clock
        self._admitted = False
        self._is_sure = False
        self._next_check = 0.0

    def doubt(self) -> None:
        """The worker has failed, and may have been fenced by strangers."""
        self._is_sure = False

    def admits(self) -> bool:
        """Ask only once the group has given an assignment: by then its dead members have been removed."""
        if self._is_sure or self._clock() < self._next_check:
            return self._is_sure
        if (subscribed := self._subscribed()) is None:
            self._next_check = self._clock() + _REST_SECONDS / 10
            return False
        if foreign := subscribed - self._topics:
            problem = (
                f"another deployment is running in the group {self._group}, with the topic "
                f"{', '.join(sorted(foreign))}; give each deployment its own --group. To replace that one, "
                "stop all of its workers first"
            )
            if not self._admitted:
                raise UserError(problem)
            self._health.impair("group_shared", problem)
            self._next_check = self._clock() + _REST_SECONDS
            return False
        self._admitted = self._is_sure = True
        self._health.mend("group_shared", f"the other deployment has left the group {self._group}")
        return True

    def _subscribed(self) -> set[str] | None:
        """The topics that the group's members ask for; None while it is rebalancing, and does not say."""
        if self._admin is None:
            return set()
        try:
            # Its successor, describe_consumer_groups, aborts the process after a timeout:
            # https://github.com/confluentinc/librdkafka/issues/4605
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                groups = self._admin.list_groups(self._group, timeout=_TIMEOUT)
        except KafkaException as error:
            # It takes an answer from every broker, and one that is down is no reason not to detect.
            log.debug("cannot see who is in the group %s: %s", self._group, describe(error))
            return set()
        if any(str(group.state).endswith("Rebalance") for group in groups):
            return None
        return {
            topic for group in groups for member in group.members for topic in _topics_of(member.metadata)
        }


def _topics_of(subscription: bytes | None) -> Iterator[str]:
    """A subscription has a version, a count of topics, and each name after its length."""
    stream = io.BytesIO(subscription or bytes(_SUBSCRIPTION.size))
    _, count = _SUBSCRIPTION.unpack(stream.read(_SUBSCRIPTION.size))
    for _ in range(count):
        yield stream.read(int.from_bytes(stream.read(2))).decode()
