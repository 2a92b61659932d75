"""Which prefixes are announced so that a scrubber takes a victim's traffic."""

from collections.abc import Sequence

from ctd_worker.config.respond import FORBIDDEN
from ctd_worker.respond.networks import Prefix, holds
from ctd_worker.respond.scope import Scope

BLOCK_LENGTH = {4: 24, 6: 48}
"""The longest prefixes that other networks accept."""


def diverted_prefixes(scope: Scope, parts: Sequence[Prefix]) -> list[Prefix]:
    """Those that cover these parts of a victim, which may all be diverted.

    Each is a /24 or /48, neighbors included. It is narrower where it would hold an address that is not
    protected, is ignored, or whose policy forbids diversion. It is wider where a carpet has so many blocks
    that they would take over half of --max-rules.
    """
    blocks = sum(2 ** max(BLOCK_LENGTH[part.version] - part.prefixlen, 0) for part in parts)
    splits = blocks <= scope.general.max_rules / 2
    prefixes: list[Prefix] = []
    for part in parts:
        length = BLOCK_LENGTH[part.version]
        if part.prefixlen <= length:
            prefixes += part.subnets(new_prefix=length) if splits else [part]
        elif not prefixes or not holds(prefixes[-1], part):
            block = part.supernet(new_prefix=length)
            willing = (name for name, each in scope.policies.items() if each.divert_above != FORBIDDEN)
            prefixes += (each for each in scope.parts_under(block, willing) if holds(each, part))
    return prefixes
