"""What is in force, given the records of the actions topic. Times are epoch seconds."""

from msgspec.structs import replace

from ctd_worker.kafka.actions.records import Action, Deed, FalseAlarm, OperatorCommand, Override, Undo

RESTATE_COMMANDS_AFTER = 30 * 86_400.0
"""A command that is in force is written again at this age, so that retention never takes it."""
RESTATE_DEEDS_AFTER = 3600.0
"""`respond` writes each route and ban that stands again at this age."""
DEEDS_WINDOW = 86_400.0
"""How far back deeds are read to learn what stands. It spans an outage of `respond`."""


class Ledger:
    def __init__(self) -> None:
        self.last_number = 0
        self._commands: dict[str, tuple[Override, float]] = {}
        """By id, with the time at which each was last written."""
        self._cancelled: set[str] = set()
        self._standing: dict[tuple[str | None, ...], tuple[Deed, float]] = {}

    def take(self, action: Action, written: float) -> None:
        if not isinstance(action, Deed):
            self._take_command(action, written)
        elif action.action in ("announce", "ban"):
            self._standing[action.subject] = action, written
        elif action.action != "refusal":
            self._standing.pop(action.subject, None)

    def in_force(self, now: float) -> list[Override]:
        """The oldest first. Where a release and a ban meet, the later one counts."""
        commands = (command for command, _ in self._commands.values() if not has_expired(command, now))
        return sorted(commands, key=lambda command: (command.number, command.time))

    def standing(self, now: float) -> list[Deed]:
        """The announcements and bans that have not been taken back."""
        self._standing = {key: at for key, at in self._standing.items() if at[1] > now - DEEDS_WINDOW}
        return [deed for deed, _ in self._standing.values()]

    def restatements(self, now: float) -> list[Override]:
        """The commands that are due to be written again."""
        return [
            replace(command, restated=True)
            for command, written in self._commands.values()
            if written < now - RESTATE_COMMANDS_AFTER and not has_expired(command, now)
        ]

    def _take_command(self, command: OperatorCommand, written: float) -> None:
        self.last_number = max(self.last_number, command.number)
        self._cancelled.update(command.cancels)
        for cancelled in command.cancels:
            self._commands.pop(cancelled, None)
        # A restatement may have crossed the undo of its command.
        if not isinstance(command, Undo) and command.id not in self._cancelled:
            self._commands[command.id] = replace(command, restated=False), written


def has_expired(command: Override, now: float) -> bool:
    return not isinstance(command, FalseAlarm) and command.until.timestamp() <= now
