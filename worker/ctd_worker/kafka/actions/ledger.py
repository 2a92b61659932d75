"""What is in force, given the records of the actions topic. Times are epoch seconds."""

import math
from typing import NamedTuple

from msgspec.structs import replace

from ctd_worker.kafka.actions.records import Action, Deed, FalseAlarm, OperatorCommand, Override, Undo

RESTATE_COMMANDS_AFTER = 30 * 86_400.0
"""A command that is in force is written again at this age, so that retention never takes it."""
RESTATE_DEEDS_AFTER = 3600.0
"""`respond` writes each route and ban that stands again at this age."""
DEEDS_WINDOW = 86_400.0
"""How far back deeds are read to learn what stands. It spans an outage of `respond`."""


class Term(NamedTuple):
    command: Override
    ends: float
    """When it expires or was cancelled; infinite for a false alarm that holds."""


class Ledger:
    def __init__(self) -> None:
        self.last_number = 0
        self._commands: dict[str, tuple[Override, float]] = {}
        """By id, with the time at which each was last written."""
        self._cancelled_at: dict[str, float] = {}
        self._deeds: dict[tuple[str | None, ...], tuple[Deed, float]] = {}
        """The latest of each subject, likewise."""

    def take(self, action: Action, written: float) -> None:
        if isinstance(action, Deed):
            self._deeds[action.subject] = action, written
        else:
            self._take_command(action, written)

    def terms(self, now: float) -> list[Term]:
        """Every command, in force or not, the oldest first."""
        terms = (Term(command, self._end_of(command, now)) for command, _ in self._commands.values())
        return sorted(terms, key=lambda term: (term.command.number, term.command.time))

    def in_force(self, now: float) -> list[Override]:
        """The oldest first. Where a release and a ban meet, the later one counts."""
        return [command for command, ends in self.terms(now) if ends > now]

    def latest_deeds(self, now: float) -> list[Deed]:
        """The last word on each route, ban and refusal of the last day."""
        self._deeds = {key: at for key, at in self._deeds.items() if at[1] > now - DEEDS_WINDOW}
        return [deed for deed, _ in self._deeds.values()]

    def standing(self, now: float) -> list[Deed]:
        """The announcements and bans that have not been taken back."""
        return [deed for deed in self.latest_deeds(now) if deed.stands]

    def restatements(self, now: float) -> list[Override]:
        """The commands that are due to be written again."""
        return [
            replace(command, restated=True)
            for command, written in self._commands.values()
            if written < now - RESTATE_COMMANDS_AFTER and self._end_of(command, now) > now
        ]

    def _take_command(self, command: OperatorCommand, written: float) -> None:
        self.last_number = max(self.last_number, command.number)
        for cancelled in command.cancels:
            self._cancelled_at.setdefault(cancelled, written)
        if not isinstance(command, Undo):
            self._commands[command.id] = replace(command, restated=False), written

    def _end_of(self, command: Override, now: float) -> float:
        expires = math.inf if isinstance(command, FalseAlarm) else command.until.timestamp()
        if command.id not in self._cancelled_at:
            return expires
        # An undo acts at once, even if the clock of whoever gave it is fast.
        return min(expires, self._cancelled_at[command.id], now)
