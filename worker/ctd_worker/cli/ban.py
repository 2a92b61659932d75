"""The `ban` command."""

import time
from typing import Annotated

import typer

from ctd_worker.cli.flags import with_settings
from ctd_worker.cli.overruling import (
    Lasting,
    Victim,
    Who,
    Why,
    carry_out_undo,
    order_of,
    say,
    seconds_of_flag,
)
from ctd_worker.config.model import Config
from ctd_worker.config.options.respond import OVERRULE
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.records import Ban
from ctd_worker.report.filters import in_words, verdict
from ctd_worker.report.wording import moment
from ctd_worker.respond.commands import CommandDesk


@with_settings(*OVERRULE, client=True)
def ban(
    config: Config,
    victim: Victim,
    why: Why,
    lasting: Lasting = None,
    blackhole: Annotated[
        bool | None,
        typer.Option(
            "--blackhole/--filters",
            help="Blackhole the host, even if its policy says never; or discard all its current filters, "
            "safe or not. "
            "[default: a blackhole, but filters for a prefix or a host that only attacks others]",
            show_default=False,
        ),
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="End its ban.")] = False,
    who: Who = None,
) -> None:
    """Blackhole a victim, or discard its current filters, for a time."""
    order = order_of(victim, why, who)
    if (lasting is None) != undo:
        raise UserError("give either --for DURATION or --undo")
    seconds = None if lasting is None else seconds_of_flag(lasting)
    desk = CommandDesk(config, time.time())
    if seconds is None:
        carry_out_undo(desk, order, desk.undo(order, Ban))
        return
    command = desk.ban(order, seconds, blackhole)
    desk.submit(command)
    banned = f"Banned {command.victim} until {moment(command.until.timestamp())} UTC"
    if command.blackhole:
        say(f"{banned}, by a blackhole, which takes it off the network.")
        if not command.insists:
            say("If its policy says never, its filters are discarded instead; --blackhole overrules that.")
    else:
        say(f"{banned}, by discarding:")
        for packets in command.filters:
            say(f"  {in_words(packets)} ({verdict(packets)})")
    say("`ctd-worker status` shows what `respond` has made of it.")
