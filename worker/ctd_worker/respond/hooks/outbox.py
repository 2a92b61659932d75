"""Decides which events one hook hears of, and how far through the topic it has been served."""

import time
from collections.abc import Callable, Mapping

from ctd_worker.config.respond import RespondSettings
from ctd_worker.logs import Throttle, log
from ctd_worker.respond.hooks.bookmark import Progress
from ctd_worker.respond.hooks.courier import Courier, Errand
from ctd_worker.respond.hooks.hook import Delivery, Hook
from ctd_worker.respond.networks import name_of
from ctd_worker.respond.notices import Notice


class Outbox:
    """It must be shown the whole topic, from the oldest event on. `now` is always in epoch seconds.

    `start` is where serving begins in each partition. From the offsets in `untouched` on, no earlier run
    can have served anything.
    """

    def __init__(
        self,
        hook: Hook,
        courier: Courier,
        settings: RespondSettings,
        start: Mapping[int, Progress],
        untouched: Mapping[int, int],
        steady_clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.hook = hook
        self.courier = courier
        self._settings = settings
        self._start = start
        self._untouched = untouched
        self._steady_clock = steady_clock
        self._throttle = Throttle()
        self._recalled = {incident for each in start.values() for incident in each.open_incidents}
        self._open: dict[str, Notice] = {}
        """The latest event of each incident that the hook has heard to be open."""
        self._withheld: dict[str, list[Notice]] = {}
        """The events of incidents that are too old so far. A recent event releases them."""

    def take(self, notice: Notice, now: float) -> None:
        incident = notice.incident
        if incident in self._recalled:
            self._open[incident] = notice
        if notice.offset < self._start[notice.partition].offset:
            return
        if not self.hook.covers(notice) and incident not in self._open:
            if notice.event.event == "start" and not self._is_stale(notice, now):
                log.warning("%s: %s is not inside --protect", self.hook.name, name_of(notice.victim))
            return
        events = [*self._withheld.pop(incident, []), notice]
        if self._is_stale(notice, now):
            if self._throttle.allows("stale"):
                log.info("%s: %s is older than --max-age, and starts nothing", self.hook.name, notice)
            if not notice.ends:
                self._withheld[incident] = events
                return
            # However old an end is, it must undo what an earlier run may have begun.
            first = events[0]
            never_opened = first.event.event == "start" and first.offset >= self._untouched[first.partition]
            events = [] if never_opened and incident not in self._open else [notice]
        for event in events:
            self.courier.add(Delivery(event), self._steady_clock())

    def turn(self, now: float, most_attempts: float) -> None:
        """Call often, once the topic's history has been read. It never waits."""
        self._recalled.clear()
        self.collect()
        for queue in list(self.courier.queues.values()):
            self._prune(list(queue), now)
        for notice in self._open.values():
            if self._is_stale(notice, now) and notice.victim not in self.courier.queues:
                self.courier.add(Delivery(notice, expired=True), self._steady_clock())
        self.courier.dispatch(self._steady_clock(), most_attempts)

    def collect(self) -> None:
        """Note what has been delivered, and begin nothing."""
        for delivery in self.courier.collect(self._steady_clock()):
            if not self._settings.dry_run:
                log.info("%s: delivered %s", self.hook.name, delivery)
            if delivery.closes:
                self._open.pop(delivery.notice.incident, None)
            elif not self.hook.every_event:
                self._open[delivery.notice.incident] = delivery.notice

    def progress(self, read: Mapping[int, int]) -> dict[int, Progress]:
        """What to save, given the first offset of each partition that has not been read."""
        offsets = {number: max(offset, self._start[number].offset) for number, offset in read.items()}
        for errand in self.courier.errands:
            notice = errand.delivery.notice
            if not errand.delivery.expired:
                offsets[notice.partition] = min(offsets[notice.partition], notice.offset)
        return {
            number: Progress(offset, frozenset(k for k, n in self._open.items() if n.partition == number))
            for number, offset in offsets.items()
        }

    def _prune(self, queue: list[Errand], now: float) -> None:
        """Drop from a victim's queue what has grown too old, and updates that the hook does not take."""
        latest = {errand.delivery.notice.incident: errand.delivery.notice for errand in queue}
        at_front = True
        for errand in queue:
            notice = errand.delivery.notice
            droppable = errand.attempt is None and not errand.delivery.closes
            if droppable and self._is_stale(latest[notice.incident], now):
                log.warning("%s: gave up %s, which is older than --max-age", self.hook.name, notice)
                self.courier.remove(errand, "too_old")
            elif droppable and at_front and notice.event.event == "update" and notice.incident in self._open:
                self._open[notice.incident] = notice
                self.courier.remove(errand, None)
            else:
                at_front = False

    def _is_stale(self, notice: Notice, now: float) -> bool:
        return self._settings.is_stale(notice.dated, now)
