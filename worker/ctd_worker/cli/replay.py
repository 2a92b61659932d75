"""The `replay` command."""

import sys
import time
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
import typer

from ctd_worker.cli.display import print_summary
from ctd_worker.cli.file_clocks import FileClocks
from ctd_worker.cli.files import name_of, read_flows
from ctd_worker.cli.flags import with_settings
from ctd_worker.config import options
from ctd_worker.config.model import Config
from ctd_worker.detect.events import Event
from ctd_worker.errors import UserError
from ctd_worker.event_time.parcel import BLOCK_RECORDS, Parcel
from ctd_worker.flows.records import Flows
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics
from ctd_worker.pipeline import Pipeline
from ctd_worker.report.explanation.explainer import Explainer
from ctd_worker.report.peaks import OpenPeaks
from ctd_worker.report.report import Report
from ctd_worker.steps.slab import Slab

# A file stands for a whole topic, so its blocks are as large as those of several partitions together.
_FILE_BLOCK = 4 * BLOCK_RECORDS


@with_settings(options.INPUT, options.TIME, options.DETECTION, options.MODEL, options.LOG)
def replay(
    config: Config,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Files or folders of flow records; - for stdin."),
    ],
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a self-contained page about the run.")
    ] = None,
    sort: Annotated[
        bool, typer.Option("--sort", help="Sort the records by time first, in memory: about 200 bytes each.")
    ] = False,
    explain: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Say on standard error why this host did or did not alarm."),
    ] = None,
) -> None:
    """Detect attacks in files, which are merged by time. Events go to standard output as JSON lines."""
    began = time.monotonic()
    if report and not report.parent.is_dir():
        raise UserError(f"cannot write the report {report}: there is no folder {report.parent}")
    explainer = (
        None if explain is None else Explainer(explain, config.detector, partial(print, file=sys.stderr))
    )
    metrics = Metrics()
    page = Report(config.detector, _title(files)) if report else None
    peaks = OpenPeaks(config.timing.step)

    def observe(slab: Slab, events: list[Event]) -> None:
        peaks.observe(slab, events)
        if page:
            page.observe(slab, events)

    pipeline = Pipeline(config.detector, config.timing, metrics, on_step=observe, witness=explainer)
    clocks = FileClocks(config.timing, metrics)
    batches = read_flows(files, config.input, metrics, need_time=True, clocks=None if sort else clocks)

    # The summary needs each incident's first and latest event, and a long file has many updates between.
    first: dict[str, Event] = {}
    latest: dict[str, Event] = {}
    for event in _detect(pipeline, _sorted(batches, clocks) if sort else batches, config.timing.step):
        print(msgspec.json.encode(event).decode(), flush=True)
        first.setdefault(event.id, event)
        latest[event.id] = event

    if explainer:
        explainer.finish()
    if report and page:
        try:
            report.write_text(page.html(peaks.by_id), encoding="utf-8")
        except OSError as error:
            raise UserError(f"cannot write the report {report}: {error.strerror}") from None
    counts = metrics.record_counts()
    if config.monitoring.log_format == "json":
        log.info("replayed %s", ", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    else:
        print_summary([*first.values(), *latest.values()], counts, time.monotonic() - began, peaks.by_id)
    _check_order(counts)


def _title(files: list[Path]) -> str:
    """Without the folders above, which a page that is passed on need not give away."""
    first = name_of(Path(files[0].name))
    return first if len(files) == 1 else f"{first} and {len(files) - 1} more"


def _detect(pipeline: Pipeline, batches: Iterable[Flows], step: float) -> Iterator[Event]:
    for block in _blocks(batches):
        yield from pipeline.accept(Parcel.of(0, block, step))
    yield from pipeline.finish(for_ever=True)


def _blocks(batches: Iterable[Flows]) -> Iterator[Flows]:
    """Blocks of one size, so that the result does not depend on how the file was encoded or read."""
    rest: list[Flows] = []
    for batch in batches:
        flows = Flows.concatenate([*rest, batch])
        whole = len(flows) - len(flows) % _FILE_BLOCK
        yield from (flows.take(slice(start, start + _FILE_BLOCK)) for start in range(0, whole, _FILE_BLOCK))
        rest = [flows.take(slice(whole, None))]
    yield from rest


def _sorted(batches: Iterable[Flows], clocks: FileClocks) -> list[Flows]:
    flows = Flows.concatenate(list(batches))
    if np.isfinite(flows.received).any():
        (flows,) = clocks.mended([flows.take(np.argsort(flows.received, kind="stable"))])
    return [flows.take(np.argsort(flows.ts, kind="stable"))]


def _check_order(counts: dict[str, int]) -> None:
    dropped = counts["late"] + counts["future"]
    message = (
        f"{dropped} of {dropped + counts['accepted']} records were left out as late or out of order; "
        "if the file is not sorted by time, run again with --sort"
    )
    if dropped > counts["accepted"]:
        raise UserError(message)
    if dropped:
        log.warning("%s", message)
