"""Decides which events one hook hears of, and how far through the topic it has been served."""

import time
from collections.abc import Callable, Mapping

from ctd_worker.logs import Throttle, log
from ctd_worker.respond import overrides
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.hooks.bookmark import Progress
from ctd_worker.respond.hooks.courier import Courier, Errand
from ctd_worker.respond.hooks.doubts import DoubtScreen
from ctd_worker.respond.hooks.gate import BanGate
from ctd_worker.respond.hooks.hook import Delivery, Hook
from ctd_worker.respond.networks import Prefix, name_of
from ctd_worker.respond.notices import STAND_IN_MARK, Notice

_BY_RECORD = "the actions topic says so"
_UNSETTLED = "#"
"""Saved among the open incidents while a ban or an unban is under way that no event would bring again."""


class Outbox:
    """It must be shown the topic from `needed_from` on. `now` is always in epoch seconds.

    `start` is where serving begins in each partition. From the offsets in `untouched` on, no earlier run
    can have served anything. A hook that bans has a `gate`.
    """

    def __init__(
        self,
        hook: Hook,
        courier: Courier,
        conditions: Conditions,
        gate: BanGate | None,
        start: Mapping[int, Progress],
        untouched: Mapping[int, int],
        steady_clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.hook = hook
        self.courier = courier
        self.open: dict[str, Notice] = {}
        """The latest event of each incident that the hook has heard to be open, the oldest opening first."""
        self.closings: list[Delivery] = []
        """Those that were delivered, or were not needed, in the last turn."""
        self._conditions = conditions
        self._settings = conditions.scope.general
        self._gate = gate
        self._start = start
        self._untouched = untouched
        self._steady_clock = steady_clock
        self._throttle = Throttle()
        self._screen = DoubtScreen(hook.doubts)
        self._recalled = {incident for each in start.values() for incident in each.open_incidents}
        self._is_unsettled = _UNSETTLED in self._recalled
        self._withheld: dict[str, list[Delivery]] = {}
        """The events of incidents that are too old so far. A recent event releases them."""

    def take(self, notice: Notice, now: float) -> None:
        incident, delivery = notice.incident, self._screen.delivery_of(notice)
        is_served = notice.offset >= self._start[notice.partition].offset
        objection = self._gate.take(notice, now, is_served=is_served) if self._gate else ""
        if incident in self._recalled:
            self.open[incident] = notice
        if not is_served:
            return
        is_begun = incident in self.open or self._is_queued(notice)
        if not self.hook.covers(notice) and not is_begun:
            if notice.event.event == "start" and not self._is_stale(notice, now):
                victim = name_of(notice.local)
                log.warning("%s: %s is left alone, by --protect or --ignore", self.hook.name, victim)
            return
        if (objection and not (notice.ends and is_begun)) or (delivery is None and incident not in self.open):
            self._note_spared(notice, objection or "the traffic may be wanted", now)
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
            events = [] if never_opened and incident not in self.open else [delivery]
        for event in events:
            self._add(event)

    def turn(self, now: float, most_attempts: float) -> None:
        """Call often, once the topic's history has been read. It never waits."""
        self._screen.forget(now)
        self.closings.clear()
        standing = self._standing(now)
        self._recall(standing)
        self.collect()
        if self._gate:
            self._follow_gate(self._gate, now)
        self._follow_standing(standing, now)
        if self._is_unsettled and not self._recalled:
            self._repeat_bans(now)
        for queue in list(self.courier.queues.values()):
            self._prune(list(queue), now)
        for notice in self.open.values():
            if self._is_stale(notice, now) and notice.local not in self.courier.queues:
                self._add(Delivery(notice, expired=True, cause="the incident has had no event for --max-age"))
        if self.hook.bans:
            for queue in list(self.courier.queues.values()):
                self._drop_old_unbans(list(queue), standing, now)
        self.courier.dispatch(self._steady_clock(), most_attempts)

    def collect(self) -> None:
        """Note what has been delivered, and begin nothing."""
        for delivery, arrived in self.courier.collect(self._steady_clock()):
            notice = delivery.notice
            if arrived and not self._settings.dry_run:
                log.info("%s: delivered %s", self.hook.name, delivery)
            self.open.pop(notice.incident, None)
            if self.hook.bans:
                self._settle_other_bans(delivery)
            if delivery.closes:
                self.closings.append(delivery)
            # What stands would otherwise be offered again and again to a receiver that refuses it.
            elif (arrived or notice.stands_for) and not self.hook.every_event:
                self.open[notice.incident] = notice

    def progress(self, read: Mapping[int, int]) -> dict[int, Progress]:
        """What to save, given the first offset of each partition that has not been read."""
        offsets = {number: max(offset, self._start[number].offset) for number, offset in read.items()}
        for errand in self.courier.errands:
            notice = errand.delivery.notice
            if not errand.delivery.cause:
                offsets[notice.partition] = min(offsets[notice.partition], notice.offset)
        unplaced = {incident for incident in self._recalled if incident.startswith(STAND_IN_MARK)}
        # A script may have done its work when this process dies, so the next must be able to undo it.
        deliveries = (errand.delivery for errand in self.courier.errands if self.hook.bans)
        under_way = {each.notice.incident: each.notice for each in deliveries if each.cause}
        marks = unplaced | ({_UNSETTLED} if under_way or self._is_unsettled else set())
        progress = {}
        for number, offset in offsets.items():
            notices = [notice for notice in (under_way | self.open).values() if notice.partition == number]
            incidents = frozenset(notice.incident for notice in notices) | (marks if number == 0 else set())
            oldest = min((notice.offset for notice in notices if not notice.stands_for), default=offset)
            progress[number] = Progress(offset, incidents, oldest if incidents else None)
        return progress

    def _add(self, delivery: Delivery) -> None:
        self.courier.add(delivery, self._steady_clock())

    def _is_queued(self, notice: Notice) -> bool:
        queue = self.courier.queues.get(notice.local, ())
        return any(errand.delivery.notice.incident == notice.incident for errand in queue)

    def _standing(self, now: float) -> dict[str, Notice]:
        return {
            incident: notice
            for incident, notice in self.hook.standing(now).items()
            if (self._gate.admits(notice, now) if self._gate else self.hook.covers(notice))
        }

    def _recall(self, standing: Mapping[str, Notice]) -> None:
        """An earlier run's bans and routes are found on the actions topic, and are kept until it is read."""
        unplaced = set()
        for incident in (each for each in self._recalled if each.startswith(STAND_IN_MARK)):
            if notice := standing.get(incident) or self.hook.end_of(incident):
                self.open[incident] = notice
            elif not self._conditions.is_known:
                unplaced.add(incident)
        self._recalled = unplaced

    def _follow_gate(self, gate: BanGate, now: float) -> None:
        """Ban what is no longer kept back, and lift what now is."""
        for notice in gate.review(now):
            queue = self.courier.queues.get(notice.local, ())
            if notice.incident not in self.open or any(errand.delivery.lifts for errand in queue):
                self._add(Delivery(notice, cause="nothing keeps it back any more"))
        for errand in self.courier.errands:
            if not errand.delivery.closes and gate.keeps_back(errand.delivery.notice.incident):
                self._call_off(errand)
        for notice in self.open.values():
            if (objection := gate.keeps_back(notice.incident)) and not self._is_queued(notice):
                self._add(Delivery(notice, lifts=True, cause=objection))

    def _follow_standing(self, standing: Mapping[str, Notice], now: float) -> None:
        for errand in self.courier.errands:
            notice = errand.delivery.notice
            if notice.stands_for and not errand.delivery.closes and notice.incident not in standing:
                self._call_off(errand)
        for notice in standing.values():
            if notice.incident not in self.open and not self._is_queued(notice):
                self._add(Delivery(notice, cause=_BY_RECORD))
        for notice in [each for each in self.open.values() if each.stands_for]:
            if notice.incident not in standing and not self._is_queued(notice):
                end = self.hook.end_of(notice.incident)
                if self._gate:
                    cause = self._gate.objection(notice, now) or overrides.BAN_IS_OVER
                    self._add(Delivery(end or notice, lifts=True, cause=cause))
                elif end and end.ends:
                    self._add(Delivery(end, cause=_BY_RECORD))
                else:
                    del self.open[notice.incident]

    def _repeat_bans(self, now: float) -> None:
        """It is not known which of the earlier run's last calls were made."""
        self._is_unsettled = False
        for notice in self.open.values():
            if not (notice.ends or self._is_stale(notice, now) or self._is_queued(notice)):
                self._add(Delivery(notice, confirms=True, cause="an earlier run was cut short"))

    def _call_off(self, opening: Errand) -> None:
        if not opening.under_way:
            self.courier.remove(opening, "spared")
            # A script that failed may have placed its ban first.
            if opening.failures and self.hook.bans:
                self.open.setdefault(opening.delivery.notice.incident, opening.delivery.notice)

    def _settle_other_bans(self, delivery: Delivery) -> None:
        """An unban lifts every ban of its address, and a ban takes over from those that have ended."""
        notice = delivery.notice
        for other in self._open_on(notice.local):
            if other.event.direction == notice.event.direction:
                if delivery.closes or other.ends:
                    del self.open[other.incident]
            elif delivery.closes and not other.ends and not self._is_queued(other):
                # Most scripts keep one state for an address, whatever the direction.
                self._add(Delivery(other, confirms=True, cause="the other direction was unbanned"))

    def _note_spared(self, notice: Notice, objection: str, now: float) -> None:
        if notice.event.event == "start" and not self._is_stale(notice, now):
            log.info("%s: %s is held back: %s", self.hook.name, notice, objection)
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
                self.open[notice.incident] = notice
                self.courier.remove(errand, None)
            else:
                at_front = False

    def _is_no_news(self, delivery: Delivery) -> bool:
        notice = delivery.notice
        return notice.event.event == "update" and notice.incident in self.open and not delivery.confirms

    def _drop_old_unbans(self, queue: list[Errand], standing: Mapping[str, Notice], now: float) -> None:
        """Drop unbans from the front of a victim's queue, where they would hold up or lift a newer ban."""
        for place, errand in enumerate(queue):
            notice = errand.delivery.notice
            if errand.under_way or not errand.delivery.closes:
                return
            if self._is_banned_for_another(notice, standing, now):
                self.open.pop(notice.incident, None)
                self.closings.append(errand.delivery)
            elif self._is_in_the_way(errand, queue[place + 1 :]):
                # The new ban may never succeed. Until it does this incident stays open, so that its
                # expiry still brings an unban.
                self.open[notice.incident] = notice
            else:
                return
            log.info("%s: no unban for %s, as the ban is still needed", self.hook.name, errand.delivery)
            self.courier.remove(errand, "replaced")

    def _is_banned_for_another(self, closing: Notice, standing: Mapping[str, Notice], now: float) -> bool:
        """Whether the address is banned for something else, which will bring its own unban."""
        is_newer = True
        for other in reversed(self._open_on(closing.local)):
            if other.incident == closing.incident:
                is_newer = False
            elif other.event.direction != closing.event.direction:
                continue
            elif other.stands_for:
                if other.incident in standing:
                    return True
            # A victim has one incident at a time, so an older one has only lost its end. A host that attacks
            # others may have several.
            elif is_newer or closing.stands_for or closing.remote:
                is_kept_back = self._gate and self._gate.keeps_back(other.incident)
                if not (other.ends or is_kept_back or self._is_stale(other, now)):
                    return True
        return False

    def _is_in_the_way(self, unban: Errand, behind: list[Errand]) -> bool:
        """Whether a ban waits behind an unban that fails, or that an earlier run may have passed already."""
        ended = {errand.delivery.notice.incident for errand in behind if errand.delivery.closes}
        direction = unban.delivery.notice.event.direction
        openings = (errand.delivery for errand in behind if not errand.delivery.closes)
        bans = [each for each in openings if each.notice.event.direction == direction]
        if unban.failures:
            return bool(bans)
        served = (ban.notice for ban in bans if not ban.cause)
        return any(
            ban.incident not in ended and ban.offset < self._untouched[ban.partition] for ban in served
        )

    def _open_on(self, victim: Prefix) -> list[Notice]:
        return [notice for notice in self.open.values() if notice.local == victim]

    def _is_stale(self, notice: Notice, now: float) -> bool:
        return not notice.stands_for and self._settings.is_stale(notice.dated, now)
