"""The `status` command."""

import json
import time
from typing import Annotated

import typer

from ctd_worker.cli.display import make_console
from ctd_worker.cli.flags import with_settings
from ctd_worker.cli.listings import print_situations
from ctd_worker.cli.topic_flags import TOPICS, Timezone, zone_named
from ctd_worker.config import options
from ctd_worker.config.model import Config
from ctd_worker.history.rows import situation_row
from ctd_worker.history.standing import read_situations


@with_settings(TOPICS, options.LOG, client=True)
def status(
    config: Config,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON line for each incident.")] = False,
    everything: Annotated[
        bool,
        typer.Option("--all", help="With --json, add the addresses that have only rules or overrides."),
    ] = False,
    timezone: Timezone = "UTC",
) -> None:
    """Show the open incidents, the rules that stand, and the overrides in force."""
    zone, now = zone_named(timezone), time.time()
    situations = read_situations(config.kafka, now)
    if not as_json:
        print_situations(make_console(), situations, now, zone)
        return
    for situation in situations:
        if situation.incident or everything:
            print(json.dumps(situation_row(situation, now), separators=(",", ":")))
