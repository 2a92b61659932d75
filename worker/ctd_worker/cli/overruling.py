"""What `release` and `ban` share: their arguments, and how they say what was done."""

import getpass
import os
import socket
from typing import Annotated

import typer

from ctd_worker.config import values
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.records import Ban, FalseAlarm, Override, Undo
from ctd_worker.logs import printable
from ctd_worker.report.wording import moment
from ctd_worker.respond.commands import CommandDesk, Order
from ctd_worker.respond.networks import parse_prefix, unmapped

LONGEST_DAYS = 366
_LONGEST_TEXT = 2000

Victim = Annotated[
    str,
    typer.Argument(metavar="VICTIM", help="An address or a prefix; for an outgoing attack, your own host."),
]
Lasting = Annotated[str | None, typer.Option("--for", metavar="DURATION", help="Such as 30m, 2h or 1d.")]
Why = Annotated[str, typer.Option("--why", metavar="TEXT", help="The reason, for the record.")]
Who = Annotated[
    str | None, typer.Option("--who", metavar="NAME", help="For the record. [default: USER@HOST]")
]


def order_of(victim: str, why: str, who: str | None) -> Order:
    try:
        prefix = unmapped(parse_prefix(victim.strip()))
    except ValueError as error:
        raise UserError(f"VICTIM must be an address or a prefix: {error}") from None
    return Order(prefix, _text("--who", _login() if who is None else who), _text("--why", why))


def seconds_of_flag(lasting: str) -> float:
    try:
        seconds = values.positive_duration(lasting)
    except ValueError as error:
        raise UserError(f"--for: {error}, not {lasting!r}") from None
    if seconds > LONGEST_DAYS * 86_400:
        raise UserError(f"--for may be {LONGEST_DAYS}d at most")
    return seconds


def carry_out_undo(desk: CommandDesk, order: Order, undo: Undo) -> None:
    desk.submit(undo)
    for command in desk.near(order.victim):
        say(f"{'Undone' if command.id in undo.cancels else 'Still in force'}: {described(command)}")


def described(command: Override) -> str:
    if isinstance(command, FalseAlarm):
        what = f"the false alarm on {command.victim}"
    else:
        kind = "ban" if isinstance(command, Ban) else "release"
        what = f"the {kind} of {command.victim} until {moment(command.until.timestamp())} UTC"
    return f"{what}, by {command.who}: {command.why}"


def say(line: str) -> None:
    print(printable(line))


def _text(flag: str, text: str) -> str:
    if not 0 < len(text.strip()) <= _LONGEST_TEXT:
        raise UserError(f"{flag} needs some text, of {_LONGEST_TEXT} characters at most")
    # An argument that is not UTF-8 arrives with surrogates, which JSON cannot hold.
    return os.fsencode(text.strip()).decode(errors="replace")


def _login() -> str:
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return f"{user}@{socket.gethostname()}"
