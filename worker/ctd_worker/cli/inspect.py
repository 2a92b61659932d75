"""The `inspect` command."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ctd_worker.cli.files import read_flows
from ctd_worker.cli.flags import with_settings
from ctd_worker.cli.signals import stop_on_signal
from ctd_worker.config import options
from ctd_worker.config.model import Config
from ctd_worker.flows.native import to_json_lines
from ctd_worker.flows.records import Flows
from ctd_worker.kafka.browse import browse_flows
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics

_KAFKA = replace(
    options.KAFKA, options=(options.BROKERS, options.INPUT_TOPIC, options.FROM_BEGINNING, options.UNTIL_END)
)


@with_settings(options.INPUT, _KAFKA, options.LOG, client=True)
def inspect(
    config: Config,
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...",
            help="Files or folders of flow records; - for stdin. Without any, the input topic.",
        ),
    ] = None,
) -> None:
    """Print records as they were understood.

    They come as native JSON lines, with counts already scaled. The log tells which field filled
    each role.
    """
    metrics = Metrics()
    batches: Iterator[Flows]
    if files:
        batches = read_flows(files, config.input, metrics, need_time=False)
    else:
        batches = browse_flows(config, metrics, stop_on_signal())
    read = 0
    for flows in batches:
        print(to_json_lines(flows).decode(), end="", flush=True)
        read += len(flows)
    counts = metrics.record_counts()
    log.info(
        "%d flows read; %d rejected, %d not flows, %d excluded",
        read,
        *(counts[outcome] for outcome in ("rejected", "non_flow", "excluded")),
    )
