"""Makes a hook's attempts in the background: one at a time for each victim, and again after a failure."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass

from ctd_worker.logs import Throttle, log
from ctd_worker.respond.hooks.hook import Delivery, HookError
from ctd_worker.respond.metrics import DELIVERY_OUTCOMES, RespondMetrics
from ctd_worker.respond.networks import Prefix

MOST_AT_ONCE = 16
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_ASKED_PAUSE = 0.5, 60.0, 600.0
_GRACE = 1.0
"""Seconds past the time limit after which an attempt has failed, whatever it still waits for."""

Launch = Callable[[Delivery], Future[None]]


def in_background(send: Callable[[Delivery], None]) -> Launch:
    """Each attempt gets a daemon thread, because a pool would wait at exit for one that hangs."""

    def launch(delivery: Delivery) -> Future[None]:
        outcome: Future[None] = Future()

        def attempt() -> None:
            try:
                send(delivery)
                outcome.set_result(None)
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=attempt, daemon=True).start()
        return outcome

    return launch


@dataclass(slots=True, eq=False)
class Errand:
    delivery: Delivery
    queued_at: float
    failures: int = 0
    pause: float = _FIRST_PAUSE
    due: float = 0.0
    """When the next attempt may begin or, during one, when it is given up."""
    attempt: Future[None] | None = None


class Courier:
    """Only `launch` runs off the caller's thread. Times are seconds on a steady clock."""

    def __init__(self, name: str, launch: Launch, timeout: float, metrics: RespondMetrics) -> None:
        self.queues: dict[Prefix, deque[Errand]] = {}
        """None is empty, and only the first errand of each is ever attempted."""
        self._name = name
        self._launch = launch
        self._timeout = timeout
        self._throttle = Throttle()
        self._outcomes = {each: metrics.deliveries.labels(name, each) for each in DELIVERY_OUTCOMES}
        self._waiting = metrics.waiting.labels(name)
        self._longest_wait = metrics.longest_wait.labels(name)

    @property
    def errands(self) -> list[Errand]:
        return [errand for queue in self.queues.values() for errand in queue]

    @property
    def running(self) -> int:
        return sum(queue[0].attempt is not None for queue in self.queues.values())

    def add(self, delivery: Delivery, now: float) -> None:
        self.queues.setdefault(delivery.notice.victim, deque()).append(Errand(delivery, now))

    def remove(self, errand: Errand, outcome: str | None) -> None:
        """Take an errand off its queue, and count it under `outcome`."""
        victim = errand.delivery.notice.victim
        self.queues[victim].remove(errand)
        if not self.queues[victim]:
            del self.queues[victim]
        if outcome:
            self._outcomes[outcome].inc()

    def collect(self, now: float) -> Iterator[Delivery]:
        """Settle the attempts that are over, and yield what was delivered."""
        for errand in [queue[0] for queue in self.queues.values()]:
            attempt = errand.attempt
            if attempt is None or not (attempt.done() or now > errand.due):
                continue
            errand.attempt = None
            error = attempt.exception() if attempt.done() else HookError(f"no answer in {self._timeout:g}s")
            if error is None:
                self.remove(errand, "delivered")
                yield errand.delivery
            else:
                self._put_off(errand, error, now)
        errands = self.errands
        self._waiting.set(len(errands))
        self._longest_wait.set(now - min((errand.queued_at for errand in errands), default=now))

    def dispatch(self, now: float, most_attempts: float) -> None:
        """Begin the attempts that are due. Retries get half the places, so they delay no other victim."""
        heads = (queue[0] for queue in self.queues.values())
        due = [e for e in heads if e.attempt is None and e.due <= now and e.failures < most_attempts]
        for running, errand in enumerate(sorted(due, key=lambda e: (e.failures > 0, e.due)), self.running):
            if running >= (MOST_AT_ONCE // 2 if errand.failures else MOST_AT_ONCE):
                break
            errand.attempt, errand.due = self._launch(errand.delivery), now + self._timeout + _GRACE

    def _put_off(self, errand: Errand, error: BaseException, now: float) -> None:
        asked = min(error.retry_after, _LONGEST_ASKED_PAUSE) if isinstance(error, HookError) else 0.0
        errand.failures += 1
        errand.due = now + max(errand.pause, asked)
        errand.pause = min(2 * errand.pause, _LONGEST_PAUSE)
        self._outcomes["failed"].inc()
        if errand.failures == 1 or self._throttle.allows("failure"):
            log.warning(
                "%s: attempt %d at %s failed: %s", self._name, errand.failures, errand.delivery, error
            )
