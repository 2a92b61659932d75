"""Decides which events one hook hears of, and how far through the topic it has been served."""

import time
from collections.abc import Callable, Mapping

from ctd_worker.config.respond import RespondSettings
from ctd_worker.logs import Throttle, log
from ctd_worker.respond.hooks.bookmark import Progress
from ctd_worker.respond.hooks.courier import Courier, Errand
from ctd_worker.respond.hooks.doubts import DoubtScreen
from ctd_worker.respond.hooks.hook import Delivery, Hook
from ctd_worker.respond.networks import Prefix, name_of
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
        self._screen = DoubtScreen(hook.doubts)
        self._recalled = {incident for each in start.values() for incident in each.open_incidents}
        self._open: dict[str, Notice] = {}
        """The latest event of each incident that the hook has heard to be open, the oldest opening first."""
        self._withheld: dict[str, list[Delivery]] = {}
        """The events of incidents that are too old so far. A recent event releases them."""

    def take(self, notice: Notice, now: float) -> None:
        incident, delivery = notice.incident, self._screen.delivery_of(notice)
        if incident in self._recalled:
            self._open[incident] = notice
        if notice.offset < self._start[notice.partition].offset:
            return
        if not self.hook.covers(notice) and incident not in self._open:
            if notice.event.event == "start" and not self._is_stale(notice, now):
                victim = name_of(notice.victim)
                log.warning("%s: %s is left alone, by --protect or --ignore", self.hook.name, victim)
            return
        if delivery is None and incident not in self._open:
            self._note_spared(notice, now)
            return
        # An incident that was opened under other settings must still be closed.
        delivery = delivery or Delivery(notice)
        events = [*self._withheld.pop(incident, []), delivery]
        if self._is_stale(notice, now):
            if self._throttle.allows("stale"):
                log.info("%s: %s is older than --max-age, and starts nothing", self.hook.name, notice)
            if not notice.ends:
                self._withheld[incident] = events
                return
            # However old an end is, it must undo what an earlier run may have begun.
            first = events[0].notice
            never_opened = first.event.event == "start" and first.offset >= self._untouched[first.partition]
            events = [] if never_opened and incident not in self._open else [delivery]
        for event in events:
            self.courier.add(event, self._steady_clock())

    def turn(self, now: float, most_attempts: float) -> None:
        """Call often, once the topic's history has been read. It never waits."""
        self._recalled.clear()
        self._screen.forget(now)
        self.collect()
        for queue in list(self.courier.queues.values()):
            self._prune(list(queue), now)
        for notice in self._open.values():
            if self._is_stale(notice, now) and notice.victim not in self.courier.queues:
                self.courier.add(Delivery(notice, expired=True), self._steady_clock())
        if self.hook.bans:
            for queue in list(self.courier.queues.values()):
                self._drop_old_unbans(list(queue), now)
        self.courier.dispatch(self._steady_clock(), most_attempts)

    def collect(self) -> None:
        """Note what has been delivered, and begin nothing."""
        for delivery, arrived in self.courier.collect(self._steady_clock()):
            notice = delivery.notice
            if arrived and not self._settings.dry_run:
                log.info("%s: delivered %s", self.hook.name, delivery)
            self._open.pop(notice.incident, None)
            if self.hook.bans:
                # An unban lifts every ban of its victim, and a ban takes over from those that have ended.
                for other in self._open_on(notice.victim):
                    if delivery.closes or other.ends:
                        del self._open[other.incident]
            if arrived and not delivery.closes and not self.hook.every_event:
                self._open[notice.incident] = notice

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

    def _note_spared(self, notice: Notice, now: float) -> None:
        if notice.event.event == "start" and not self._is_stale(notice, now):
            log.info("%s: %s is held back while it is doubtful", self.hook.name, notice)
            self.courier.count("spared")

    def _prune(self, queue: list[Errand], now: float) -> None:
        """Drop from a victim's queue what has grown too old, and updates that the hook does not take."""
        latest = {errand.delivery.notice.incident: errand.delivery.notice for errand in queue}
        at_front = True
        for errand in queue:
            notice = errand.delivery.notice
            droppable = not errand.under_way and not errand.delivery.closes
            if droppable and self._is_stale(latest[notice.incident], now):
                log.warning("%s: gave up %s, which is older than --max-age", self.hook.name, notice)
                self.courier.remove(errand, "too_old")
            elif droppable and at_front and self._is_no_news(errand.delivery):
                self._open[notice.incident] = notice
                self.courier.remove(errand, None)
            else:
                at_front = False

    def _is_no_news(self, delivery: Delivery) -> bool:
        notice = delivery.notice
        return notice.event.event == "update" and notice.incident in self._open and not delivery.confirms

    def _drop_old_unbans(self, queue: list[Errand], now: float) -> None:
        """Drop unbans from the front of a victim's queue, where they would hold up or lift a newer ban."""
        for place, errand in enumerate(queue):
            notice = errand.delivery.notice
            if errand.under_way or not errand.delivery.closes:
                return
            if self._has_newer_ban(notice, now):
                self._open.pop(notice.incident, None)
            elif self._is_in_the_way(errand, queue[place + 1 :]):
                # The new ban may never succeed. Until it does this incident stays open, so that its
                # expiry still brings an unban.
                self._open[notice.incident] = notice
            else:
                return
            log.info("%s: no unban for %s, as a newer attack needs the ban", self.hook.name, errand.delivery)
            self.courier.remove(errand, "replaced")

    def _has_newer_ban(self, closing: Notice, now: float) -> bool:
        """Whether the victim has since been banned for another incident, which will bring its own unban."""
        for other in reversed(self._open_on(closing.victim)):
            if other.incident == closing.incident:
                return False
            if not other.ends and not self._is_stale(other, now):
                return True
        return False

    def _is_in_the_way(self, unban: Errand, behind: list[Errand]) -> bool:
        """Whether a ban waits behind an unban that fails, or that an earlier run may have passed already."""
        ended = {errand.delivery.notice.incident for errand in behind if errand.delivery.closes}
        bans = [errand.delivery.notice for errand in behind if not errand.delivery.closes]
        if unban.failures:
            return bool(bans)
        return any(ban.incident not in ended and ban.offset < self._untouched[ban.partition] for ban in bans)

    def _open_on(self, victim: Prefix) -> list[Notice]:
        return [notice for notice in self._open.values() if notice.victim == victim]

    def _is_stale(self, notice: Notice, now: float) -> bool:
        return self._settings.is_stale(notice.dated, now)
