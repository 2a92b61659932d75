"""Decides which doubtful incidents one hook hears of.

All follows from the topic's events, so a restart arrives at the same decisions.
"""

from dataclasses import dataclass

from ctd_worker.respond.hooks.hook import Delivery, Doubts
from ctd_worker.respond.networks import Prefix
from ctd_worker.respond.notices import Notice

DAY = 86_400.0


@dataclass(slots=True)
class Followed:
    """An incident that has not ended."""

    heard: bool
    """Once the hook hears of an incident it hears all the rest, so that every ban gets its unban."""
    was_certain: bool
    last_published: float


class DoubtScreen:
    """It must be shown the events of the last day."""

    def __init__(self, doubts: Doubts) -> None:
        self._doubts = doubts
        self._incidents: dict[str, Followed] = {}
        """The one with the oldest news is first."""
        self._last_told: dict[Prefix, Notice] = {}
        """The opening of each victim's last doubt that was heard, the oldest first."""

    def delivery_of(self, notice: Notice) -> Delivery | None:
        """None if the hook is spared this event."""
        incident = self._incidents.pop(notice.incident, None) or self._follow(notice)
        if notice.ends:
            return Delivery(notice) if incident.heard else None
        turns_certain = not notice.event.doubtful and not incident.was_certain
        if turns_certain:
            incident.heard = incident.was_certain = True
        incident.last_published = notice.published
        self._incidents[notice.incident] = incident
        if not incident.heard:
            return None
        return Delivery(notice, confirms=turns_certain and self._doubts is Doubts.DAILY)

    def forget(self, now: float) -> None:
        """Drop what was published over a day ago. `now` is in epoch seconds."""
        while self._incidents and next(iter(self._incidents.values())).last_published < now - DAY:
            del self._incidents[next(iter(self._incidents))]
        while self._last_told and next(iter(self._last_told.values())).published < now - DAY:
            del self._last_told[next(iter(self._last_told))]

    def _follow(self, notice: Notice) -> Followed:
        certain = not notice.event.doubtful
        heard = certain or self._hears_of_doubt(notice)
        if heard and not certain and self._doubts is Doubts.DAILY:
            self._last_told.pop(notice.local, None)
            self._last_told[notice.local] = notice
        return Followed(heard, certain, notice.published)

    def _hears_of_doubt(self, notice: Notice) -> bool:
        if self._doubts is Doubts.DAILY:
            last = self._last_told.get(notice.local)
            return notice.event.recurs <= 0 or last is None or abs(notice.dated - last.dated) >= DAY
        return True
