"""The loop of `respond`. It reads, decides and hands work to threads; only opening the topic waits."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace

from confluent_kafka import KafkaException

from ctd_worker.config.reload import Reloader
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.follower import ActionFollower
from ctd_worker.kafka.cluster.failures import describe, raise_if_lasting
from ctd_worker.logs import Throttle, log
from ctd_worker.respond.bgp.exabgp import ExaBgp
from ctd_worker.respond.bgp.speaker import BgpSpeaker
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.deed_writer import DeedWriter
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.hooks.bookmark import Bookmark
from ctd_worker.respond.hooks.hook import Hook
from ctd_worker.respond.hooks.served import ServedHook, make_hooks
from ctd_worker.respond.monitor import Monitor
from ctd_worker.respond.reach import history_needed
from ctd_worker.respond.recorder import Recorder
from ctd_worker.respond.updates import Updates, scope_of

_IDLE_POLL, _BUSY_POLL = 0.2, 0.005
_REOPEN_PAUSE = 1.0


class Responder:
    """It speaks to `exabgp` only if the settings say so. Making it checks them, and may raise UserError."""

    def __init__(
        self, reloader: Reloader, monitor: Monitor, exabgp: ExaBgp | None, stop: threading.Event
    ) -> None:
        self.has_caught_up = False
        self._health = monitor.health
        self._metrics = metrics = monitor.metrics
        self._config = config = reloader.config
        self._stop = stop
        settings = config.respond
        self._conditions = conditions = Conditions(scope_of(config))
        self._writer = None if settings.dry_run else DeedWriter(config.kafka, metrics.bounds)
        self._recorder = Recorder(config.kafka.group, self._writer.write if self._writer else None)
        self._hooks = list(make_hooks(settings, conditions))
        self._exabgp = exabgp if settings.exabgp and not settings.dry_run else None
        self._bgp = None
        if settings.exabgp:
            self._bgp = BgpSpeaker(config, conditions, self._exabgp, self._recorder, metrics, time.time())
        if not self._hooks and not self._bgp:
            raise UserError("there is nothing to do: give --webhook, --chat-webhook, --exec or --exabgp")
        self._updates = Updates(reloader, conditions, self._bgp, self._recorder, metrics)
        self._follower: ActionFollower | None = None
        self._survives_errors = self._exabgp is not None and not config.kafka.until_end

    def run(self, outdated: Callable[[], bool] = lambda: False) -> None:
        """Returns when `stop` is set or, under --until-end, when all is done. Raises UserError.

        It also returns if it has never got through the topic and `outdated` says that the settings have
        changed, since the mistake may have been in a broker's address or the topic's name.
        """
        throttle = Throttle()
        with ExitStack() as threads:
            while not self._stop.is_set():
                try:
                    self._make_pass(threads)
                    return
                except (KafkaException, UserError) as error:
                    problem = self._survive(error)
                self._health.obstacle = problem
                if throttle.allows(problem[:40]):
                    log.warning("%s; trying again", problem)
                if self.has_caught_up and self._follower:
                    self._updates.take_settings(time.time())
                    self._updates.take_commands(self._follower, time.time())
                self._turn_bgp(caught_up=False)
                self._stop.wait(_REOPEN_PAUSE)
                if not self.has_caught_up and outdated():
                    return

    def _make_pass(self, threads: ExitStack) -> None:
        with ExitStack() as clients:
            feed = clients.enter_context(closing(EventFeed(self._config.kafka, self._metrics)))
            # Only now is the output topic known to exist, so a wrong name makes no actions topic.
            follower = self._follower = self._follower or self._open_actions(threads)
            served = [self._resume(hook, feed, clients) for hook in self._hooks]
            starts = history_needed(feed, [each.start for each in served], self._config, self._wait)
            feed.begin(starts)
            # Nothing may be announced for a victim before its release has been read.
            while not follower.settled.wait(_BUSY_POLL) and self._wait():
                self._health.obstacle = "reading the operators' commands"
            self._serve(feed, follower, served)

    def _open_actions(self, threads: ExitStack) -> ActionFollower:
        if self._writer:
            threads.enter_context(self._writer)
        return threads.enter_context(
            ActionFollower(self._config.kafka, writes=bool(self._writer), deeds=True)
        )

    def _wait(self) -> bool:
        """Keeps ExaBGP served while a pass is prepared. Returns whether to go on."""
        self._turn_bgp(caught_up=False)
        return not self._stop.is_set()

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
        return ServedHook(hook, feed, bookmark, self._config, self._conditions, self._recorder, self._metrics)

    def _serve(self, feed: EventFeed, follower: ActionFollower, served: list[ServedHook]) -> None:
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
                self._turn(feed, follower, served)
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

    def _turn(self, feed: EventFeed, follower: ActionFollower, served: list[ServedHook]) -> None:
        busy = any(each.outbox.courier.running for each in served)
        notices = list(feed.read(_BUSY_POLL if busy else _IDLE_POLL))
        self._updates.take_settings(time.time())
        self._updates.take_commands(follower, time.time())
        for notice in notices:
            now = time.time()
            if self._bgp:
                self._bgp.take(notice, now)
            for each in served:
                each.outbox.take(notice, now)
        self._turn_bgp(caught_up=feed.caught_up)
        if feed.caught_up:
            self._recorder.turn(time.time())
            self._updates.take_reroutings(follower, time.time())
            for each in served:
                each.turn(time.time())
        self._health.obstacle = self._obstacle(feed)

    def _turn_bgp(self, *, caught_up: bool) -> None:
        self._health.turn()
        if self._bgp:
            self._bgp.turn(time.time(), caught_up=caught_up)
        if self._exabgp and self._exabgp.gone and not self._stop.is_set():
            self._survives_errors = False
            self._recorder.stand([], lambda _: "ExaBGP has stopped", time.time(), bans=False)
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
                each.finish(time.time())
        except KafkaException as error:
            log.warning("cannot save the position, so events may be served again: %s", describe(error))
