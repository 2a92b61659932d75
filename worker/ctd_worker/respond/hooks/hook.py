"""What a webhook and a script have in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from ctd_worker.respond.notices import Notice


class Doubts(Enum):
    """Which doubtful incidents a hook hears of. It hears of any incident that turns certain."""

    ALL = auto()
    DAILY = auto()
    """For people: a recurring one once a day at most, and the news that one has turned certain."""


@dataclass(frozen=True, slots=True)
class Delivery:
    notice: Notice
    expired: bool = False
    """The incident has had no event for --max-age, and `notice` is its last."""
    confirms: bool = False
    """The incident was doubtful until this event, which is news even to a hook that takes no updates."""
    cause: str = ""
    """Why it comes, if that is not its event's arrival. The hook's position then does not wait for it."""
    lifts: bool = False
    """Its ban must go, whether or not the incident goes on."""

    @property
    def closes(self) -> bool:
        return self.expired or self.lifts or self.notice.ends

    def __str__(self) -> str:
        if self.lifts and not self.notice.ends:
            return f"the unban after {self.notice}"
        return f"the expiry after {self.notice}" if self.expired else str(self.notice)


class HookError(Exception):
    """One attempt failed. The message holds no secret."""

    def __init__(self, message: str, retry_after: float = 0.0, status: int | None = None) -> None:
        super().__init__(message)
        self.retry_after = retry_after
        """The seconds that the receiver asked us to wait."""
        self.status = status
        """The HTTP status, if a post was answered."""

    @property
    def asks_to_wait(self) -> bool:
        """The receiver is too busy for any post, whatever is in it."""
        return self.status == 429 or self.retry_after > 0


class Hook(Protocol):
    name: str
    """Names it in the log, in metrics and in its consumer group."""
    every_event: bool
    """If false, it hears only that an incident has opened, and that it has closed."""
    bans: bool
    """It keeps one state for each victim, so closing any incident undoes the opening of all of them."""
    doubts: Doubts

    def covers(self, notice: Notice) -> bool:
        """Whether this victim concerns the hook."""

    def standing(self, now: float) -> Mapping[str, Notice]:
        """By digest, what it must hear of besides incidents: a notice for each ban or route that stands."""

    def end_of(self, incident: str) -> Notice | None:
        """The notice that closes one of those, if it is known to be over."""

    def describe(self, delivery: Delivery) -> str:
        """What `send` would do, on one line."""

    def send(self, delivery: Delivery) -> None:
        """Make one attempt, or raise HookError. It blocks, and is called from several threads at once."""
