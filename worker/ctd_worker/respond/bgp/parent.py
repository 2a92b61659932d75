"""Whether ExaBGP started this process. It tells its processes nothing about itself."""

import os
import re
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

_EXABGP = re.compile(rb"(\S*(python|pypy)\S* (-\S+ )*)?(\S*/)?exabgp ")
"""The command line of ExaBGP: run by itself, or by an interpreter as a script or a module."""


@cache
def exabgp_is_an_ancestor() -> bool:
    """Needs /proc, and does not see out of a container."""
    process = os.getppid()
    with suppress(OSError):
        while process:
            if _EXABGP.match(Path(f"/proc/{process}/cmdline").read_bytes().replace(b"\0", b" ")):
                return True
            process = int(Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[1])
    return False


def talks_through_pipes() -> bool:
    """Whether standard input and output are both pipes, as ExaBGP makes them."""
    try:
        return all(stat.S_ISFIFO(os.fstat(descriptor).st_mode) for descriptor in (0, 1))
    except OSError:
        return False
