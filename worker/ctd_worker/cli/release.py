"""The `release` command."""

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
    described,
    order_of,
    say,
    seconds_of_flag,
)
from ctd_worker.config.model import Config
from ctd_worker.config.options.respond import OVERRULE
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.records import Ban, FalseAlarm, Release
from ctd_worker.logs import log
from ctd_worker.report.wording import moment, vector_name
from ctd_worker.respond.commands import CommandDesk
from ctd_worker.respond.networks import holds, name_of


@with_settings(*OVERRULE, client=True)
def release(
    config: Config,
    victim: Victim,
    why: Why,
    lasting: Lasting = None,
    false: Annotated[
        bool, typer.Option("--false", help="Mark its incident as a false alarm, and teach the detector.")
    ] = False,
    undo: Annotated[
        bool, typer.Option("--undo", help="End its release; with --false, or if it has none, its marks.")
    ] = False,
    incident: Annotated[
        str | None, typer.Option("--incident", metavar="ID", help="With --false: not its latest, but this.")
    ] = None,
    who: Who = None,
) -> None:
    """Withdraw a victim's routes and bans, and keep them away."""
    order = order_of(victim, why, who)
    if (lasting is None) != (false or undo):
        raise UserError("give either --for DURATION, or --false, or --undo")
    if incident and (undo or not false):
        raise UserError("--incident goes with --false alone")
    seconds = None if lasting is None else seconds_of_flag(lasting)
    desk = CommandDesk(config, time.time())
    if undo:
        carry_out_undo(
            desk, order, desk.undo(order, FalseAlarm) if false else desk.undo(order, Release, FalseAlarm)
        )
        return
    command = desk.false_alarm(order, incident) if seconds is None else desk.release(order, seconds)
    desk.submit(command)
    _say_what_follows(desk, command)


def _say_what_follows(desk: CommandDesk, command: Release | FalseAlarm) -> None:
    victim = command.prefix
    if isinstance(command, Release):
        say(f"Released {command.victim} until {moment(command.until.timestamp())} UTC.")
    else:
        event = command.event
        say(f"Marked as a false alarm: {vector_name(event.vector)} of {moment(event.began)} UTC, {event.id}.")
        if not event.attack_kinds:
            log.warning("its events name no kinds of traffic, so the detector cannot learn from it")
    deeds = desk.routes_near(victim)
    for deed in deeds:
        if holds(victim, deed.prefix):
            say(
                f"Goes, unless another victim needs it: {deed.route}"
                if deed.measure == "divert"
                else f"Goes: {deed.route}"
            )
        elif deed.measure == "divert":
            say(f"Stays, until {deed.victim} is released: {deed.route}")
        elif deed.measure == "exec":
            say(f"Goes for the whole carpet: {deed.route}")
        else:
            say(f"Spares {name_of(victim)} from now on: {deed.route}")
    if not deeds:
        say("No route or ban is on record for it.")
    for other in desk.near(victim):
        if isinstance(other, Ban) and other.id not in command.cancels and isinstance(command, Release):
            say(f"Only suspended, until `ban {other.victim} --undo`: {described(other)}")
