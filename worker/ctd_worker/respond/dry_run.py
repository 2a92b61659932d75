"""Where --dry-run shows what would be done."""

import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

from ctd_worker.logs import log, printable

_EXABGP = re.compile(rb"(\S*(python|pypy)\S* (-\S+ )*)?(\S*/)?exabgp ")
"""The command line of ExaBGP: run by itself, or by an interpreter as a script or a module."""


def show(line: str) -> None:
    """On standard output, unless ExaBGP reads that and would carry the command out."""
    if _runs_under_exabgp():
        log.info("dry run: %s", line)
    else:
        print(printable(line), flush=True)


@cache
def _runs_under_exabgp() -> bool:
    """ExaBGP tells its processes nothing about itself, so look for it among our ancestors. Needs /proc."""
    process = os.getppid()
    with suppress(OSError):
        while process:
            if _EXABGP.match(Path(f"/proc/{process}/cmdline").read_bytes().replace(b"\0", b" ")):
                return True
            process = int(Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[1])
    return False
