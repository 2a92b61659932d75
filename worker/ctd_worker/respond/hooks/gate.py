"""Decides which incidents a script may have banned at this moment. Times are epoch seconds."""

from collections.abc import Callable, Collection, Iterator

from ctd_worker.config.respond import FORBIDDEN, RespondSettings
from ctd_worker.kafka.actions.records import Ban
from ctd_worker.respond import overrides
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.hooks.doubts import DAY
from ctd_worker.respond.networks import is_host
from ctd_worker.respond.notices import Notice


class BanGate:
    """It must be shown every event. A script bans a prefix whole, so one address can object for all."""

    def __init__(self, conditions: Conditions, refuse: Callable[[Notice, str, float], None]) -> None:
        self._conditions = conditions
        self._refuse = refuse
        self._latest: dict[str, Notice] = {}
        """Of each incident that has not ended."""
        self._kept_back: dict[str, str] = {}
        """The objection to each incident that has had one since it was last let through."""

    def take(self, notice: Notice, now: float, *, is_served: bool) -> str:
        """Why the script is spared this event, or nothing. One that is not served was an earlier run's."""
        earlier = self._latest.pop(notice.incident, None)
        was_kept_back = self._kept_back.pop(notice.incident, "")
        if notice.ends:
            return was_kept_back if earlier else self.objection(notice, now)
        notice = self._latest[notice.incident] = notice.after(earlier)
        # A release that has ended meanwhile may have lifted the ban which the earlier run gave.
        if objection := self.objection(notice, now if is_served else notice.published):
            self._kept_back[notice.incident] = objection
            if is_served and not self._conditions.scope.general.is_stale(notice.dated, now):
                self._refuse(notice, f"no ban: {objection}", now)
        return objection

    def review(self, now: float) -> Iterator[Notice]:
        """Yields the latest event of each incident that was kept back, and no longer is."""
        settings = self._conditions.scope.general
        for incident, notice in list(self._latest.items()):
            if settings.is_stale(notice.dated, now - DAY):
                del self._latest[incident]
                self._kept_back.pop(incident, None)
            elif settings.is_stale(notice.dated, now):
                continue
            elif objection := self.objection(notice, now):
                self._kept_back[incident] = objection
            elif self._kept_back.pop(incident, ""):
                yield notice

    def admits(self, ban: Notice, now: float) -> bool:
        """For an operator's ban."""
        if objection := self.objection(ban, now):
            self._refuse(ban, f"no ban: {objection}", now)
        return not objection

    def keeps_back(self, incident: str) -> str:
        """The objection, as of the last review."""
        return self._kept_back.get(incident, "")

    def objection(self, notice: Notice, since: float) -> str:
        """In words; empty if there is none. An operator's command counts if it held at `since` or after."""
        scope = self._conditions.scope
        if not scope.protected.may_ban(notice.local):
            return "--protect or --ignore rules it out"
        if sparing := self._conditions.overrides.sparing(notice, since):
            return overrides.in_words(sparing[0])
        policies = scope.policies_in(notice.local).values()
        if isinstance(notice.stands_for, Ban):
            return _objection_to_command(notice.stands_for, policies)
        for policy in policies:
            if (policy.certain_only or policy.exec_certain_only) and not notice.was_certain:
                return "the traffic may be wanted"
            if policy.exec_above is not None and not notice.has_passed(policy.exec_above):
                return "it has not passed --exec-above"
        return ""


def _objection_to_command(ban: Ban, policies: Collection[RespondSettings]) -> str:
    """Most scripts blackhole, so one that is kept for large attacks is not run for a ban by filters."""
    if ban.blackhole and is_host(ban.prefix):
        is_vetoed = not ban.insists and any(policy.exec_above == FORBIDDEN for policy in policies)
        return overrides.VETOED if is_vetoed else ""
    if not ban.filters:
        return "the command names neither a single host nor any filter"
    if any(policy.exec_above is not None for policy in policies):
        return "the operator asked for filters, and --exec-above is set"
    return ""
