"""The `report` command."""

import time
from pathlib import Path
from typing import Annotated

import typer

from ctd_worker.cli.flags import with_settings
from ctd_worker.cli.topic_flags import TOPICS, Timezone, zone_named
from ctd_worker.config import options
from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.history.customer_report import customer_report
from ctd_worker.logs import log

_CUSTOMERS = options.DETECTION.reworded(
    customers="The customers file, which tells whose each part of a carpet is."
)


@with_settings(TOPICS, _CUSTOMERS, options.LOG, client=True)
def report(
    config: Config,
    incident_id: Annotated[str, typer.Argument(metavar="ID", help="As `status` and `incidents` show it.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the page.")],
    customer: Annotated[
        str | None, typer.Option(metavar="NAME", help="Whom the page is for, if a carpet hit several.")
    ] = None,
    timezone: Timezone = "UTC",
) -> None:
    """Write one incident's page, to be sent to its customer."""
    page = customer_report(config, incident_id.strip(), customer, zone_named(timezone), time.time())
    write_page(page, output)
    log.info("wrote %s", output)


def write_page(page: str, path: Path) -> None:
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write the report {path}: {error.strerror}") from None
