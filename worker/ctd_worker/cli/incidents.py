"""The `incidents` command."""

import json
import math
import sys
import time
from typing import Annotated

import typer

from ctd_worker.cli.display import make_console
from ctd_worker.cli.flags import with_settings
from ctd_worker.cli.listings import print_incidents
from ctd_worker.cli.topic_flags import TOPICS, Timezone, parse_time, zone_named
from ctd_worker.config import options
from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.history.archive import Archive
from ctd_worker.history.rows import as_csv, incident_row
from ctd_worker.history.search import incidents_between
from ctd_worker.report.parties import customer_named


@with_settings(TOPICS, options.LOG, client=True)
def incidents(
    config: Config,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Only those under way then or later, such as 2026-03-01 or 30d."),
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Only those that began before.")] = None,
    customer: Annotated[str | None, typer.Option(metavar="NAME", help="Only this customer's.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON line for each.")] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV for a spreadsheet.")] = False,
    timezone: Timezone = "UTC",
) -> None:
    """List past and open incidents, the oldest first."""
    if as_json and csv:
        raise UserError("--json and --csv exclude each other")
    zone, now = zone_named(timezone), time.time()
    first = -math.inf if since is None else parse_time("--since", since, zone, now)
    last = math.inf if until is None else parse_time("--until", until, zone, now)
    if first >= last:
        raise UserError("--since must be before --until")
    found = incidents_between(Archive(config.kafka), first, last, now)
    if customer is not None:
        found = [incident for incident in found if customer_named(customer, incident.latest.customers)]
    if csv:
        sys.stdout.buffer.write(as_csv(found, now, zone))
        sys.stdout.buffer.flush()
    elif as_json:
        for incident in found:
            print(json.dumps(incident_row(incident, now), separators=(",", ":")))
    else:
        print_incidents(make_console(), found, now, zone)
