"""The loop of `respond`. It reads, decides and hands work to threads; only opening the topic waits."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace

from confluent_kafka import KafkaException

from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.failures import describe, raise_if_lasting
from ctd_worker.logs import Throttle, log
from ctd_worker.respond.bgp.exabgp import ExaBgp
from ctd_worker.respond.bgp.speaker import BgpSpeaker
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.hooks.bookmark import Bookmark
from ctd_worker.respond.hooks.hook import Hook
from ctd_worker.respond.hooks.served import ServedHook, make_hooks
from ctd_worker.respond.monitor import Monitor
from ctd_worker.respond.networks import ProtectedNetworks

_IDLE_POLL, _BUSY_POLL = 0.2, 0.005
_REOPEN_PAUSE = 1.0


class Responder:
    """It speaks to `exabgp` only if the settings say so. Making it checks them, and may raise UserError."""

    def __init__(
        self, config: Config, monitor: Monitor, exabgp: ExaBgp | None, stop: threading.Event
    ) -> None:
        self.has_caught_up = False
        self._health = monitor.health
        self._metrics = monitor.metrics
        self._config = config
        self._stop = stop
        settings = config.respond
        protected = ProtectedNetworks(settings.protect, settings.ignore)
        self._hooks = list(make_hooks(settings, protected))
        self._exabgp = exabgp if settings.exabgp and not settings.dry_run else None
        self._bgp = None
        if settings.exabgp:
            self._bgp = BgpSpeaker(config, protected, self._exabgp, self._metrics, time.time())
        if not self._hooks and not self._bgp:
            raise UserError("there is nothing to do: give --webhook, --chat-webhook, --exec or --exabgp")
        self._survives_errors = self._exabgp is not None and not config.kafka.until_end

    def run(self, outdated: Callable[[], bool] = lambda: False) -> None:
        """Returns when `stop` is set or, under --until-end, when all is done. Raises UserError.

        It also returns if it has never got through the topic and `outdated` says that the settings have
        changed, since the mistake may have been in a broker's address or the topic's name.
        """
        throttle = Throttle()
        while not self._stop.is_set():
            try:
                with ExitStack() as clients:
                    feed = clients.enter_context(closing(EventFeed(self._config.kafka, self._metrics)))
                    self._serve(feed, [self._resume(hook, feed, clients) for hook in self._hooks])
                return
            except (KafkaException, UserError) as error:
                problem = self._survive(error)
            self._health.obstacle = problem
            if throttle.allows(problem[:40]):
                log.warning("%s; trying again", problem)
            self._turn_bgp(caught_up=False)
            self._stop.wait(_REOPEN_PAUSE)
            if not self.has_caught_up and outdated():
                return

    def _survive(self, error: KafkaException | UserError) -> str:
        """The error in words if it is worth trying again. Otherwise raises UserError."""
        problem = str(error)
        if isinstance(error, KafkaException):
            problem = f"cannot read {self._config.kafka.output_topic}: {describe(error)}"
            if not self._survives_errors:
                raise_if_lasting(error)
        if not self._survives_errors:
            raise UserError(problem) from None
        return problem

    def _resume(self, hook: Hook, feed: EventFeed, clients: ExitStack) -> ServedHook:
        bookmark = clients.enter_context(closing(Bookmark(feed, hook.name, self._metrics)))
        return ServedHook(hook, feed, bookmark, self._config, self._metrics)

    def _serve(self, feed: EventFeed, served: list[ServedHook]) -> None:
        until_end = self._config.kafka.until_end
        if not until_end:
            # A topic that is made again has lost its saved positions, and all that it holds is new.
            self._config = replace(self._config, kafka=replace(self._config.kafka, from_beginning=True))
            self._survives_errors = True
        if self._bgp:
            self._bgp.begin_pass(feed.topic_id)
        was_caught_up = False
        try:
            while not self._stop.is_set():
                self._turn(feed, served)
                if feed.caught_up and not was_caught_up:
                    was_caught_up = self.has_caught_up = True
                    log.info("responding to %s", feed.topic)
                if until_end and feed.caught_up and self._is_finished(served):
                    break
        finally:
            if was_caught_up:
                self._wind_down(served)
        if not self._stop.is_set() and (failures := [each.failure for each in served if each.failure]):
            raise UserError("; ".join(failures))

    def _turn(self, feed: EventFeed, served: list[ServedHook]) -> None:
        busy = any(each.outbox.courier.running for each in served)
        for notice in feed.read(_BUSY_POLL if busy else _IDLE_POLL):
            now = time.time()
            if self._bgp:
                self._bgp.take(notice, now)
            for each in served:
                each.outbox.take(notice, now)
        self._turn_bgp(caught_up=feed.caught_up)
        if feed.caught_up:
            for each in served:
                each.turn(time.time())
        self._health.obstacle = self._obstacle(feed)

    def _turn_bgp(self, *, caught_up: bool) -> None:
        self._health.turn()
        if self._bgp:
            self._bgp.turn(time.time(), caught_up=caught_up)
        if self._exabgp and self._exabgp.gone and not self._stop.is_set():
            self._survives_errors = False
            raise UserError("ExaBGP is not there; --exabgp runs as its process, and --dry-run needs none")

    def _obstacle(self, feed: EventFeed) -> str | None:
        if not feed.broker_up:
            return "no broker answers"
        if not feed.caught_up:
            return "reading the topic's history"
        return self._bgp.obstacle if self._bgp else None

    def _is_finished(self, served: list[ServedHook]) -> bool:
        return all(each.finished for each in served) and (self._exabgp is None or self._exabgp.idle)

    def _wind_down(self, served: list[ServedHook]) -> None:
        """Let the attempts that are under way finish, so that they are not repeated, and save."""
        while any(each.outbox.courier.running for each in served):
            time.sleep(_BUSY_POLL)
            self._health.turn()
            for each in served:
                each.outbox.collect()
        try:
            for each in served:
                each.save()
        except KafkaException as error:
            log.warning("cannot save the position, so events may be served again: %s", describe(error))
