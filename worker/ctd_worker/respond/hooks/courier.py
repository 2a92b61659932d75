"""Makes a hook's attempts in the background: one at a time for each victim, and again after a failure."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TypeVar

from ctd_worker.logs import Throttle, log
from ctd_worker.respond.hooks.allowance import Allowance
from ctd_worker.respond.hooks.hook import Delivery, HookError
from ctd_worker.respond.hooks.refusals import is_refused
from ctd_worker.respond.metrics import DELIVERY_OUTCOMES, RespondMetrics
from ctd_worker.respond.networks import Prefix

MOST_AT_ONCE = 16
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_ASKED_PAUSE = 0.5, 60.0, 600.0
_GRACE = 1.0
"""Seconds past the time limit after which an attempt has failed, whatever it still waits for."""

_Load = TypeVar("_Load")


def in_background(send: Callable[[_Load], None]) -> Callable[[_Load], Future[None]]:
    """Each attempt gets a daemon thread, because a pool would wait at exit for one that hangs."""

    def launch(load: _Load) -> Future[None]:
        outcome: Future[None] = Future()

        def attempt() -> None:
            try:
                send(load)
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
    due: float = 0.0
    """When the next attempt may begin."""
    under_way: bool = False
    failing_since: float | None = None
    faults: int = 0
    """The failures in which the receiver did not simply ask us to wait."""


@dataclass(frozen=True, slots=True, eq=False)
class Attempt:
    errands: list[Errand]
    """One, except in a summary."""
    outcome: Future[None]
    began: float

    def __str__(self) -> str:
        many = len(self.errands) > 1
        return f"a summary of {len(self.errands)} events" if many else str(self.errands[0].delivery)


class Courier:
    """Only the launched attempts run off the caller's thread. Times are seconds on a steady clock.

    With `launch_summary` the hook is a channel that people read. It gets no more messages than its
    allowance, and what does not fit goes into one summary.
    """

    def __init__(
        self,
        name: str,
        launch: Callable[[Delivery], Future[None]],
        timeout: float,
        metrics: RespondMetrics,
        launch_summary: Callable[[Sequence[Delivery]], Future[None]] | None = None,
    ) -> None:
        self.queues: dict[Prefix, deque[Errand]] = {}
        """None is empty, and no errand is attempted before those in front of it."""
        self.refused = 0
        self._name = name
        self._launch = launch
        self._launch_summary = launch_summary
        self._allowance = Allowance()
        self._timeout = timeout
        self._attempts: list[Attempt] = []
        self._last_success = -1.0
        """When the latest attempt that succeeded began."""
        self._paused_until = 0.0
        self._pauses_in_a_row = 0
        self._one_at_a_time = False
        self._throttle = Throttle()
        self._outcomes = {each: metrics.deliveries.labels(name, each) for each in DELIVERY_OUTCOMES}
        self._waiting = metrics.waiting.labels(name)
        self._longest_wait = metrics.longest_wait.labels(name)

    @property
    def errands(self) -> list[Errand]:
        return [errand for queue in self.queues.values() for errand in queue]

    @property
    def running(self) -> int:
        return len(self._attempts)

    def is_exhausted(self, most_attempts: float) -> bool:
        """Whether nothing is left that may still be attempted."""
        return not self._attempts and not self._next_in_line(most_attempts)

    def add(self, delivery: Delivery, now: float) -> None:
        self.queues.setdefault(delivery.notice.local, deque()).append(Errand(delivery, now))

    def remove(self, errand: Errand, outcome: str | None) -> None:
        """Take an errand off its queue, and count it under `outcome`."""
        victim = errand.delivery.notice.local
        self.queues[victim].remove(errand)
        if not self.queues[victim]:
            del self.queues[victim]
        if outcome:
            self.count(outcome)

    def count(self, outcome: str) -> None:
        self._outcomes[outcome].inc()

    def collect(self, now: float) -> Iterator[tuple[Delivery, bool]]:
        """Settle the attempts that are over. Yields each finished delivery, and whether it arrived."""
        for attempt in list(self._attempts):
            if attempt.outcome.done():
                error = attempt.outcome.exception()
            elif now > attempt.began + self._timeout + _GRACE:
                error = HookError(f"no answer in {self._timeout:g}s")
            else:
                continue
            self._attempts.remove(attempt)
            if error is None:
                self._last_success, self._pauses_in_a_row = max(self._last_success, attempt.began), 0
                settled = attempt.errands
            else:
                failure = error if isinstance(error, HookError) else HookError(str(error))
                settled = self._put_off(attempt, failure, now)
            for errand in settled:
                self.remove(errand, "refused" if error else "delivered")
                yield errand.delivery, error is None
        errands = self.errands
        self._waiting.set(len(errands))
        self._longest_wait.set(now - min((errand.queued_at for errand in errands), default=now))

    def dispatch(self, now: float, most_attempts: float) -> None:
        """Begin the attempts that are due, and first attempts before retries."""
        if now < self._paused_until:
            return
        due = [errand for errand in self._next_in_line(most_attempts) if errand.due <= now]
        due.sort(key=lambda errand: (errand.failures > 0, errand.due))
        if not due:
            self._one_at_a_time = self._one_at_a_time and bool(self._attempts)
        elif self._launch_summary:
            self._dispatch_message(due, self._launch_summary, now)
        else:
            self._dispatch_each(due, now)

    def _next_in_line(self, most_attempts: float) -> list[Errand]:
        if self._pauses_in_a_row >= most_attempts:
            return []
        heads = (queue[0] for queue in self.queues.values())
        return [errand for errand in heads if not errand.under_way and errand.failures < most_attempts]

    def _dispatch_each(self, due: list[Errand], now: float) -> None:
        for errand in due:
            # Retries get half the places, so they delay no other victim.
            places = MOST_AT_ONCE // 2 if errand.failures else MOST_AT_ONCE
            if self.running >= (1 if self._one_at_a_time else places):
                return
            self._begin([errand], self._launch(errand.delivery), now)

    def _dispatch_message(
        self, due: list[Errand], launch_summary: Callable[[Sequence[Delivery]], Future[None]], now: float
    ) -> None:
        allowed = self._allowance.left(now)
        if self.running or not allowed:
            return
        self._allowance.spend(now)
        waiting = [errand for head in due for errand in self.queues[head.delivery.notice.local]]
        if len(waiting) > allowed:
            self._begin(waiting, launch_summary([errand.delivery for errand in waiting]), now)
        else:
            self._begin(due[:1], self._launch(due[0].delivery), now)

    def _begin(self, errands: list[Errand], outcome: Future[None], now: float) -> None:
        for errand in errands:
            errand.under_way = True
        self._attempts.append(Attempt(errands, outcome, now))

    def _put_off(self, attempt: Attempt, error: HookError, now: float) -> list[Errand]:
        """Set the time of the next attempt. Returns the errands that get none."""
        for errand in attempt.errands:
            errand.under_way = False
            errand.failures += 1
            errand.faults += not error.asks_to_wait
            errand.failing_since = now if errand.failing_since is None else errand.failing_since
            errand.due = now + _pause_after(errand.failures)
        self._outcomes["failed"].inc()
        failures = attempt.errands[0].failures
        if failures == 1 or self._throttle.allows("failure"):
            log.warning("%s: attempt %d at %s failed: %s", self._name, failures, attempt, error)
        if error.asks_to_wait:
            self._pause(error.retry_after, now)
            return []
        refused = [errand for errand in attempt.errands if self._is_refused(errand, error)]
        self.refused += len(refused)
        for errand in refused:
            log.error("%s: gave up %s, which the receiver refuses: %s", self._name, errand.delivery, error)
        return refused

    def _pause(self, asked: float, now: float) -> None:
        """Make the whole hook wait. Its backlog then goes singly, or it would meet the same limit again."""
        # Posts that were under way together are refused together, and count as one.
        self._pauses_in_a_row += now >= self._paused_until
        pause = max(min(asked, _LONGEST_ASKED_PAUSE), _pause_after(self._pauses_in_a_row))
        self._paused_until, self._one_at_a_time = max(self._paused_until, now + pause), True

    def _is_refused(self, errand: Errand, error: HookError) -> bool:
        notice = errand.delivery.notice
        return error.status is not None and is_refused(
            error.status,
            errand.faults,
            takes_others=errand.failing_since is not None and self._last_success >= errand.failing_since,
            blocks_new_attack=any(
                other.delivery.notice.incident != notice.incident and not other.delivery.closes
                for other in self.queues[notice.local]
            ),
        )


def _pause_after(failures: int) -> float:
    # The exponent is bounded because months of failures would overflow a float.
    return min(_FIRST_PAUSE * 2.0 ** min(failures - 1, 16), _LONGEST_PAUSE)
