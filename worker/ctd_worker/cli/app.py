"""The `ctd-worker` command."""

import gc
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated, Any

import typer
from threadpoolctl import threadpool_limits
from typer.core import TyperCommand, TyperGroup

from ctd_worker.cli.help import GroupedHelp
from ctd_worker.cli.tuning import tune_process
from ctd_worker.errors import UserError
from ctd_worker.logs import log, start_logging

COMMANDS = {
    "run": "Detect attacks in a Kafka topic, and publish them to another.",
    "respond": "Act on detections: post to a webhook, run a script, or announce BGP rules.",
    "release": "Withdraw a victim's routes and bans, and keep them away.",
    "ban": "Blackhole a victim, or discard its current filters, for a time.",
    "replay": "Detect attacks in files.",
    "inspect": "Print records as they were understood.",
    "tail": "Show the detections topic as events arrive.",
    "status": "Show the open incidents, the rules that stand, and the overrides in force.",
    "incidents": "List past and open incidents, as a table, JSON or CSV.",
    "report": "Write one incident's page, to be sent to its customer.",
    "demo": "Show the worker finding constructed attacks in generated traffic.",
    "decompose": "Decompose a tensor with CTD-S.",
}
"""Each command's line in `--help`. The command is the function of its name, in the module of its name."""


class LazyCommands(TyperGroup):
    """Imports only the command that is called: numpy, scipy and the Kafka client take seconds to load."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for name, summary in COMMANDS.items():
            self.add_command(TyperCommand(name, short_help=summary))

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if (name := args[0]) in COMMANDS:
            single = typer.Typer(add_completion=False, rich_markup_mode=None)
            module = import_module(f"ctd_worker.cli.{name}")
            single.command(name, cls=getattr(module, "COMMAND_CLASS", GroupedHelp))(getattr(module, name))
            self.add_command(typer.main.get_command(single))
        return super().resolve_command(ctx, args)


app = typer.Typer(
    cls=LazyCommands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ctd-worker {version('ctd-worker')}")
        raise typer.Exit


@app.callback(help="Detect DDoS attacks in flow records, from Kafka or from a file.")
def _prepare(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Runs once the command is imported, as both limits reach only what is already loaded."""
    # The matrices are small, so BLAS threads would only spin against the consumer.
    threadpool_limits(1)
    gc.freeze()


def main() -> None:
    start_logging()
    tune_process()
    try:
        app()
    except UserError as error:
        log.error("%s", error)
        sys.exit(1)
