"""What the operators' commands mean for an incident. Times are epoch seconds."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import takewhile

from ctd_worker.kafka.actions.ledger import Term
from ctd_worker.kafka.actions.records import Ban, FalseAlarm, Release
from ctd_worker.respond.networks import Prefix, shared
from ctd_worker.respond.notices import Notice, seconds_of, stand_in

EXPECTED_GROWTH = 2.0
"""An incident that grows to more than this many times its marked size is no longer that false alarm."""
BANNED = "an operator banned the address"
BAN_IS_OVER = "the operator's ban expired or was undone"
VETOED = "its policy says never, which only `ban --blackhole` overrules"


class Overrides:
    """It never changes: a new command makes a new one."""

    def __init__(self, terms: Iterable[Term] = ()) -> None:
        self._releases: list[tuple[Release, float]] = []
        self._bans: list[tuple[Ban, float]] = []
        self._marks: defaultdict[Prefix | str, list[tuple[FalseAlarm, float]]] = defaultdict(list)
        """False alarms, both by their victim and by their incident's id."""
        # Most commands ended long ago, and in this order a search stops before it comes to them.
        for command, ends in sorted(terms, key=lambda term: -term.ends):
            if isinstance(command, Release):
                self._releases.append((command, ends))
            elif isinstance(command, Ban):
                self._bans.append((command, ends))
            else:
                self._marks[command.prefix].append((command, ends))
                self._marks[command.event.id].append((command, ends))
        self._ban_notices = {ban.id: _notice_of(ban, ends=False) for ban, _ in self._bans}

    def bans(self, now: float) -> list[Notice]:
        """A notice for each ban in force. A later release may still keep it away."""
        return [self._ban_notices[ban.id] for ban, _ in takewhile(lambda term: term[1] > now, self._bans)]

    def end_of_ban(self, incident: str) -> Notice | None:
        """Given the digest of any ban's notice."""
        found = (ban for ban, _ in self._bans if self._ban_notices[ban.id].incident == incident)
        return next((_notice_of(ban, ends=True) for ban in found), None)

    def sparing(self, notice: Notice, since: float) -> list[Release | FalseAlarm]:
        """The commands that spare some of its local addresses, at `since` or at any time after.

        `notice` must know its incident's peak.
        """
        releases = [release for release, _ in takewhile(lambda term: term[1] > since, self._releases)]
        marks = [mark for mark, ends in self._marks_on(notice) if ends > since]
        commands: list[Release | FalseAlarm] = [*releases, *marks]
        if isinstance(ban := notice.stands_for, Ban):
            # Commands that were given at the same moment have one number, and the milder one counts.
            commands = [command for command in commands if command.number >= ban.number]
        return [command for command in commands if shared(command.prefix, notice.local)]

    def _marks_on(self, notice: Notice) -> Iterator[tuple[FalseAlarm, float]]:
        for mark, ends in self._marks.get(notice.event.id, ()):
            if _is_as_expected(notice, mark):
                yield mark, ends
        # An operator's ban of a carpet's filters knows the carpet's incident.
        for event in notice.stands_for.events if isinstance(notice.stands_for, Ban) else ():
            yield from self._marks.get(event.id, ())
        # The routes that are held for the victim's earlier incidents go too, and so does an earlier ban.
        for mark, ends in self._marks.get(notice.local, ()):
            if notice.stands_for or (notice.ends and _began_before(notice, mark)):
                yield mark, ends


def in_words(command: Release | FalseAlarm) -> str:
    """Without who and why, since a cause may be shown to the customer."""
    return f"an operator {'released the address' if isinstance(command, Release) else 'marked a false alarm'}"


def _is_as_expected(notice: Notice, mark: FalseAlarm) -> bool:
    return (
        notice.peak.packets_per_second <= EXPECTED_GROWTH * mark.peak.packets_per_second
        and notice.peak.bits_per_second <= EXPECTED_GROWTH * mark.peak.bits_per_second
    )


def _began_before(notice: Notice, mark: FalseAlarm) -> bool:
    try:
        return seconds_of(notice.event.began) < seconds_of(mark.event.began)
    except ValueError:
        return False


def _notice_of(ban: Ban, *, ends: bool) -> Notice:
    is_outgoing = not ban.blackhole and {event.direction for event in ban.events} == {"outgoing"}
    return stand_in(ban, ban.id, ends=ends, direction="outgoing" if is_outgoing else "incoming")
