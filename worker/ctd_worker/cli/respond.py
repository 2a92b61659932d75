"""The `respond` command."""

import os
from collections.abc import Mapping
from typing import Any

import typer

from ctd_worker.cli.flags import with_flags
from ctd_worker.cli.help import GroupedHelp
from ctd_worker.cli.signals import stop_on_signal
from ctd_worker.config.options import RESPOND
from ctd_worker.logs import hide
from ctd_worker.respond.lifetime import must_stay_up, run_responder, stay_up

_USAGE_ERROR = 2


@with_flags(*RESPOND, client=True)
def respond(flags: Mapping[str, Any]) -> None:
    """Act on detections: post to a webhook, run a script, or announce BGP rules."""
    run_responder(flags, os.environ, stop_on_signal())


class RespondCommand(GroupedHelp):
    """Under ExaBGP, a mistake on the command line must not end the process either."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, list(args))
        # Typer does not export the class of usage errors, so they are told by their exit code.
        except Exception as error:
            if getattr(error, "exit_code", None) != _USAGE_ERROR:
                raise
            ctx.resilient_parsing = ctx.ignore_unknown_options = True
            super().parse_args(ctx, list(args))
            if not must_stay_up(ctx.params, os.environ):
                raise
            # The message may quote a stray word, which could be a webhook's URL or a Kafka password.
            hide(word for word in args if "://" in word or "=" in word)
            stay_up(ctx.params, os.environ, stop_on_signal(), bad_flags=f"{str(error).rstrip('.')}.")
            raise typer.Exit from None


COMMAND_CLASS = RespondCommand
