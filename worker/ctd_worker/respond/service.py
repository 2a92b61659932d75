"""The loop of `respond`. It reads, decides and hands work to threads; only opening the topic waits."""

import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace

from confluent_kafka import KafkaException

from ctd_worker.config.model import Config
from ctd_worker.config.options.respond import METRICS_PORT
from ctd_worker.errors import UserError
from ctd_worker.health import Health, serving
from ctd_worker.kafka.cluster.failures import describe, raise_if_lasting
from ctd_worker.logs import Throttle, log
from ctd_worker.respond.bgp.speaker import BgpSpeaker
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.hooks.bookmark import Bookmark
from ctd_worker.respond.hooks.hook import Hook
from ctd_worker.respond.hooks.served import ServedHook, make_hooks
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.networks import ProtectedNetworks

_IDLE_POLL, _BUSY_POLL = 0.2, 0.005
_REOPEN_PAUSE = 1.0


def run_responder(config: Config, stop: threading.Event) -> None:
    """Returns when `stop` is set or, under --until-end, when all is done. Raises UserError."""
    metrics = RespondMetrics()
    responder = Responder(config, metrics, stop)
    host, port = config.monitoring.metrics_host, config.respond.metrics_port
    with ExitStack() as stack:
        try:
            stack.enter_context(
                serving(host, METRICS_PORT if port is None else port, metrics.registry, responder.health)
            )
        except UserError as error:
            if port is not None:
                raise
            # Nobody asked for this port, and a second copy on one host is no reason to leave attacks alone.
            log.warning("%s", error)
        responder.run()


class ResponderHealth(Health):
    """Ready means that an event published at this moment would be acted on."""

    obstacle: str | None = "the topic is not open"

    def why_unready(self) -> str | None:
        return self.why_dead() or self.obstacle


class Responder:
    def __init__(self, config: Config, metrics: RespondMetrics, stop: threading.Event) -> None:
        self.health = ResponderHealth()
        self._config = config
        self._metrics = metrics
        self._stop = stop
        protected = ProtectedNetworks(config.respond.protect, config.respond.ignore)
        self._hooks = list(make_hooks(config.respond, protected))
        self._bgp = BgpSpeaker(config, protected, metrics, time.time()) if config.respond.exabgp else None
        self._exabgp = self._bgp.exabgp if self._bgp else None
        if not self._hooks and not self._bgp:
            raise UserError("there is nothing to do: give --webhook, --chat-webhook, --exec or --exabgp")
        # ExaBGP shuts down, with all its sessions, when a process keeps exiting.
        self._survives_errors = self._exabgp is not None and not config.kafka.until_end
        metrics.ready.set_function(lambda: self.health.why_unready() is None)

    def run(self) -> None:
        throttle = Throttle()
        while not self._stop.is_set():
            try:
                with ExitStack() as clients:
                    feed = clients.enter_context(closing(EventFeed(self._config.kafka, self._metrics)))
                    self._serve(feed, [self._resume(hook, feed, clients) for hook in self._hooks])
                return
            except (KafkaException, UserError) as error:
                problem = self._survive(error)
            self.health.obstacle = "the topic is not open"
            if throttle.allows(problem[:40]):
                log.warning("%s; trying again", problem)
            self._turn_bgp(caught_up=False)
            self._stop.wait(_REOPEN_PAUSE)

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
        was_caught_up = False
        try:
            while not self._stop.is_set():
                self._turn(feed, served)
                if feed.caught_up and not was_caught_up:
                    was_caught_up = True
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
        self.health.obstacle = self._obstacle(feed)

    def _turn_bgp(self, *, caught_up: bool) -> None:
        self.health.turn()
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
        return "ExaBGP does not answer" if self._exabgp and not self._exabgp.answers else None

    def _is_finished(self, served: list[ServedHook]) -> bool:
        return all(each.finished for each in served) and (self._exabgp is None or self._exabgp.idle)

    def _wind_down(self, served: list[ServedHook]) -> None:
        """Let the attempts that are under way finish, so that they are not repeated, and save."""
        while any(each.outbox.courier.running for each in served):
            time.sleep(_BUSY_POLL)
            self.health.turn()
            for each in served:
                each.outbox.collect()
        try:
            for each in served:
                each.save()
        except KafkaException as error:
            log.warning("cannot save the position, so events may be served again: %s", describe(error))
