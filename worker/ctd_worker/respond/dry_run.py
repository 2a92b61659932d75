"""Where --dry-run shows what would be done."""

from ctd_worker.logs import log, printable
from ctd_worker.respond.bgp.parent import exabgp_is_an_ancestor


def show(line: str) -> None:
    """On standard output, unless ExaBGP reads that and would carry the command out."""
    if exabgp_is_an_ancestor():
        log.info("dry run: %s", line)
    else:
        print(printable(line), flush=True)
