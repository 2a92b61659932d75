"""Reading files of flow records for a command, with progress and their refused rows reported."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from ctd_worker.cli.file_clocks import FileClocks
from ctd_worker.errors import UserError
from ctd_worker.flows.decoder import Decoded
from ctd_worker.flows.files import read_file
from ctd_worker.flows.merging import earliest, merge_by_time
from ctd_worker.flows.notices import Notices
from ctd_worker.flows.records import Flows
from ctd_worker.flows.rejects import InputError, Reject
from ctd_worker.flows.settings import InputSettings
from ctd_worker.input_watch import InputWatch, sample_of
from ctd_worker.logs import log, printable
from ctd_worker.metrics import Metrics

_REJECTS_LISTED = 20
_NO_TIME = "the record has no time, and a file has no Kafka timestamp to stand in; use inspect to see it"
_OPEN_CONNECTIONS = ("conn_long", "open_conn")
"""Zeek's logs of running totals. As JSON, only their file names tell them from the conn log."""


def name_of(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def read_flows(
    paths: Path | Sequence[Path],
    settings: InputSettings,
    metrics: Metrics,
    *,
    need_time: bool,
    clocks: FileClocks | None = None,
) -> Iterator[Flows]:
    """Yield the readable records of files, folders and `-` for standard input, merged by time.

    Raises UserError if a path gives none. A file in a folder that cannot be read is only reported.
    With `clocks`, wrong clocks are mended before the files are merged.
    """
    paths = [paths] if isinstance(paths, Path) else paths
    with _progress() as bar:
        reader = _FileReader(settings, InputWatch(metrics), bar, need_time, clocks)
        if len(paths) == 1 and not paths[0].is_dir():
            yield from reader.read(paths[0])
        else:
            batches = merge_by_time(_streams(paths, reader))
            if (first := next(batches, None)) is None:
                raise UserError(f"there are no flow records in {', '.join(map(name_of, paths))}")
            yield first
            yield from batches


def _streams(paths: Sequence[Path], reader: "_FileReader") -> list[tuple[float, Iterator[Flows]]]:
    """Each file's start and its records. One that is named twice is read once."""
    streams: dict[Path, tuple[float, Iterator[Flows]]] = {}
    for path in paths:
        files = filter(_counts_anew, _files_in(path) if path.is_dir() else [path])
        starts = {file: reader.start_of(file, optional=file != path) for file in files}
        if path.is_dir() and all(start is None for start in starts.values()):
            raise UserError(f"the folder {path} holds no file of flow records")
        for file, start in starts.items():
            if start is not None:
                streams.setdefault(file.resolve(), (start, reader.read(file, alone=False)))
    return list(streams.values())


def _files_in(folder: Path) -> list[Path]:
    """At any depth, without hidden ones."""
    files = sorted(filter(Path.is_file, folder.rglob("*")))
    return [
        file for file in files if not any(part.startswith(".") for part in file.relative_to(folder).parts)
    ]


def _counts_anew(file: Path) -> bool:
    if repeats := file.name.startswith(_OPEN_CONNECTIONS):
        log.info("%s is passed over: Zeek's conn log counts the same connections", file)
    return not repeats


@contextmanager
def _progress() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    # Output to the same terminal must pass through rich to stay above the bar; other output must not.
    console = Console(stderr=True, soft_wrap=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        yield bar


class _FileReader:
    def __init__(
        self,
        settings: InputSettings,
        watch: InputWatch,
        bar: Progress | None,
        need_time: bool,
        clocks: FileClocks | None,
    ) -> None:
        self._settings = settings
        self._watch = watch
        self._bar = bar
        self._need_time = need_time
        self._clocks = clocks
        self._notices = Notices()

    def start_of(self, path: Path, *, optional: bool) -> float | None:
        """When the file's flows begin. None for an optional file that is not one of flow records."""
        if (path.exists() and not path.is_file()) or str(path) == "-":
            return -math.inf  # A pipe cannot be read twice.
        sound, problem = False, None
        try:
            with _opened(path) as stream:
                for decoded in read_file(stream, self._settings, Notices.silent()):
                    if len(decoded.flows):
                        if self._clocks:
                            self._clocks.preview(decoded.flows)
                        return earliest(decoded.flows)
                    sound = sound or bool(decoded.non_flow + decoded.excluded)
                    problem = problem or next((reject.detail for reject in decoded.rejects), None)
        except InputError as error:
            if not optional:
                raise UserError(f"{path}: {error}") from None
            problem = str(error)
        if optional and not sound:
            log.warning("%s is passed over: %s", path, problem or "it is empty")
            return None
        return -math.inf

    def read(self, path: Path, *, alone: bool = True) -> Iterator[Flows]:
        """Raises UserError if all records are refused, or if a file that is read `alone` has no flows."""
        batches = self._as_stated(path, alone)
        return self._clocks.mended(batches) if self._clocks else batches

    def _as_stated(self, path: Path, alone: bool) -> Iterator[Flows]:
        name = name_of(path)
        first: Reject | None = None
        read = refused = passed_over = 0
        for decoded in self._decode(path, alone):
            if self._need_time:
                decoded = _refuse_untimed(decoded)
            self._watch.count(decoded)
            for reject in decoded.rejects[: max(0, _REJECTS_LISTED - refused)]:
                sample = f"; it was {sample_of(reject)}" if reject.value else ""
                log.warning("%s line %d: %s%s", name, reject.origin, reject.detail, sample)
                first = first or reject
            refused += len(decoded.rejects)
            passed_over += decoded.non_flow + decoded.excluded
            read += len(decoded.flows)
            if len(decoded.flows):
                yield decoded.flows
        if first and not read and (alone or not passed_over):
            raise UserError(f"no record of {name} could be read; line {first.origin}: {first.detail}")
        if alone and not read and (self._need_time or not passed_over):
            others = f", only {passed_over} that are not flows or are excluded" if passed_over else ""
            raise UserError(f"{name} holds no flow records{others}")
        if refused > _REJECTS_LISTED:
            log.warning("%d more records of %s were refused", refused - _REJECTS_LISTED, name)
        if first and refused > 9 * (read or passed_over):
            log.error(
                "NEARLY ALL OF %s WAS REFUSED (%d of %d): %s", name, refused, refused + read, first.detail
            )

    def _decode(self, path: Path, alone: bool) -> Iterator[Decoded]:
        with ExitStack() as stack:
            stream = stack.enter_context(_opened(path))
            if self._bar and (size := os.fstat(stream.fileno()).st_size):
                task = self._bar.add_task(f"Reading {escape(printable(path.name))}", total=size)
                stack.callback(self._bar.remove_task, task)
                stream = self._bar.wrap_file(stream, task_id=task)
            try:
                yield from read_file(stream, self._settings, self._notices)
            except InputError as error:
                raise error if alone else UserError(f"{name_of(path)}: {error}") from None


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    if str(path) == "-":
        yield sys.stdin.buffer
        return
    try:
        stream = path.open("rb")
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    with stream:
        yield stream


def _refuse_untimed(decoded: Decoded) -> Decoded:
    untimed = np.isnan(decoded.flows.ts)
    if not untimed.any():
        return decoded
    lines = np.unique(decoded.flows.origin[untimed]).tolist()
    rejects = decoded.rejects + [Reject(line, "bad_time", _NO_TIME, None) for line in lines]
    rejects.sort(key=lambda reject: reject.origin)
    return replace(decoded, flows=decoded.flows.take(~untimed), rejects=rejects)
