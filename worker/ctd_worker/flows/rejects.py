"""What becomes of input that cannot be read."""

from dataclasses import dataclass
from typing import NamedTuple

from ctd_worker.errors import UserError

REASONS = (
    "empty",
    "too_large",
    "too_deep",
    "malformed",
    "unsupported_encoding",
    "unknown_format",
    "wrong_format",
    "missing_field",
    "bad_address",
    "bad_time",
    "bad_counter",
    "bad_field",
)
"""Every value of `Reject.reason`. They are metric labels, so none may be renamed."""


class Refusal(NamedTuple):
    """The `reason` and `detail` of a Reject."""

    reason: str
    detail: str


@dataclass(frozen=True, slots=True)
class Reject:
    """One record that was refused."""

    origin: int
    """The index of its message in the batch, or its line number in a file."""
    reason: str
    detail: str
    """One printable line: the cause and, where known, the likely format and what to change."""
    value: bytes | None
    """The record's own bytes: of a message that holds several records, only this one's."""


class InputError(UserError):
    """A whole file cannot be read."""


def quote(value: object, limit: int = 48) -> str:
    """A short ASCII rendering of untrusted input, safe in a log line."""
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, str | bytes) and len(value) > limit:
        return ascii(value[:limit]) + "..."
    return ascii(value)


def printable(text: str, limit: int = 160) -> str:
    """A parser's message, which may repeat its input, made safe in the same way."""
    return ascii(text[:limit])[1:-1]
