"""What happened and what was done, in order.

An operator's name and notes, and the causes that `respond` gives, are for the operator and never appear.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

from ctd_worker.detect.events import Event
from ctd_worker.kafka.actions.records import Action, Ban, Deed, FalseAlarm, OperatorCommand, Release, Undo
from ctd_worker.report import wording
from ctd_worker.report.customer.audience import Audience
from ctd_worker.report.incidents import epoch_seconds

_PLACED = {
    "discard": "Filter placed",
    "rate_limit": "Rate limit placed",
    "blackhole": "Blackholed, which cuts the address off to protect the network",
    "divert": "Diverted for cleaning",
}
_LIFTED = {
    "discard": "Filter removed",
    "rate_limit": "Rate limit removed",
    "blackhole": "Blackhole lifted",
    "divert": "Diversion ended",
}


class Course(NamedTuple):
    """One incident's events in order, and the actions of its time. Times are epoch seconds."""

    events: Sequence[Event]
    actions: Sequence[Action] | None
    """None if they could not be read."""
    opened: float
    closed: float
    """The span in which an operator's command bears on it."""

    @property
    def began(self) -> float:
        return epoch_seconds(self.events[0].began)

    @property
    def stopped(self) -> float:
        """The last moment at which it is known to have been under attack."""
        last = self.events[-1]
        return self.began + last.summary.duration_seconds if last.summary else epoch_seconds(last.time)


class Happening(NamedTuple):
    time: float
    kind: Literal["attack", "alarm", "action"]
    words: str


def chronicle(course: Course, audience: Audience) -> list[Happening]:
    happenings = [*_of_events(course), *_of_actions(course, audience)]
    # A route that two responders announce, or that serves an incident and a ban, has two deeds.
    distinct = {(round(each.time), each.words): each for each in happenings}
    return sorted(distinct.values(), key=lambda happening: happening.time)


def _of_events(course: Course) -> Iterator[Happening]:
    first, last = course.events[0], course.events[-1]
    yield Happening(course.began, "attack", "The traffic began.")
    if first.event == "start":
        verdict = "Noticed as unusual" if first.doubtful else "Detected as an attack"
        yield Happening(
            epoch_seconds(first.time), "alarm", f"{verdict}: {wording.vector_name(first.vector)}."
        )
    for before, event in pairwise(course.events):
        time = min(epoch_seconds(event.time), course.stopped)
        if before.doubtful and not event.doubtful:
            yield Happening(time, "alarm", "Confirmed as an attack.")
        if (vector := wording.vector_name(event.vector)) != wording.vector_name(before.vector):
            yield Happening(time, "attack", f"It changed to: {vector}.")
        if (event.dropped_share or 0) >= 0.5 > (before.dropped_share or 0):
            share = wording.share(event.dropped_share or 0)
            yield Happening(time, "attack", f"Our routers reported dropping {share} of it.")
    if last.summary:
        yield Happening(course.stopped, "attack", "It was last seen.")
        yield Happening(epoch_seconds(last.time), "attack", f"The incident was closed{_why_closed(last)}.")


def _why_closed(end: Event) -> str:
    reason = end.summary.reason if end.summary else "quiet"
    if end.ended_by == "false_alarm" or reason == "growth":
        return ", as the traffic was taken to be normal"
    return ", though the traffic may have gone on" if end.ended_by or reason != "quiet" else ""


def _of_actions(course: Course, audience: Audience) -> Iterator[Happening]:
    actions = course.actions or ()
    commands = [action for action in actions if not isinstance(action, Deed)]
    bearing = {each.id: each for each in commands if _bears_on(each, commands, course, audience)}
    for action in actions:
        if not isinstance(action, Deed):
            words = _command_in_words(action, bearing)
        elif action.incident == course.events[0].id or action.command in bearing:
            words = _deed_in_words(action, audience)
        else:
            words = None
        if words:
            yield Happening(action.time.timestamp(), "action", words)


def _bears_on(
    command: OperatorCommand, commands: Sequence[OperatorCommand], course: Course, audience: Audience
) -> bool:
    if isinstance(command, Undo) or not audience.may_see(command.prefix):
        return False
    if isinstance(command, FalseAlarm):
        return command.event.id == course.events[0].id
    ends = [command.until, *(other.time for other in commands if command.id in other.cancels)]
    return command.time.timestamp() <= course.closed and min(ends).timestamp() >= course.opened


def _command_in_words(command: OperatorCommand, bearing: dict[str, OperatorCommand]) -> str | None:
    if isinstance(command, Undo):
        return "An engineer took back an earlier decision." if bearing.keys() & command.cancels else None
    if command.id not in bearing:
        return None
    decision = {
        Ban: "ordered measures by hand for",
        Release: "suspended all measures for",
        FalseAlarm: "judged this to be wanted traffic of",
    }[type(command)]
    return f"An engineer {decision} {command.victim}."


def _deed_in_words(deed: Deed, audience: Audience) -> str | None:
    route = audience.route_in_words(deed.route) if audience.may_see(deed.prefix) else None
    if route is None or deed.action == "refusal" or deed.measure is None:
        return None
    if deed.measure == "exec":
        return f"Mitigation was {'started' if deed.action == 'ban' else 'ended'} for {deed.victim}."
    words = (_PLACED if deed.action == "announce" else _LIFTED)[deed.measure]
    return f"{words}: {route}." if route else f"{words}."
