"""The settings of `respond`."""

import math
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import Literal

Threshold = tuple[tuple[str, float], ...]
"""Pairs of a unit, `pps` or `bps`, and a rate. Traffic passes it by being above any of them."""
FORBIDDEN: Threshold = (("pps", math.inf),)
"""A policy's `"never"`. It says more than a threshold that is not set: `divert_above` also keeps the
addresses out of a neighbor's diversion, and `blackhole_above` and `exec_above` also hold against a plain
`ban`."""


@dataclass(frozen=True, slots=True)
class RespondSettings:
    """Durations are in seconds."""

    webhooks: tuple[str, ...] = field(default=(), repr=False)
    chat_webhooks: tuple[str, ...] = field(default=(), repr=False)
    program: str = ""
    exec_above: Threshold | None = None
    """None for any rate."""
    exec_certain_only: bool = False
    hook_timeout: float = 10.0
    exabgp: bool = False
    protect: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    max_age: float = 1800.0
    dry_run: bool = False
    certain_only: bool = False
    flowspec: bool = True
    filter_outgoing: bool = False
    hold: float = 300.0
    max_rules: int = 200
    widest_ipv4: int = 16
    widest_ipv6: int = 48
    routers_lack: tuple[str, ...] = ()
    rate_limit: float | None = None
    """Bits a second."""
    doubtful_filters: Literal["skip", "limit", "discard"] = "skip"
    blackhole_above: Threshold = ()
    blackhole_communities: tuple[str, ...] = ()
    blackhole_next_hops: tuple[IPv4Address | IPv6Address, ...] = ()
    divert_above: Threshold = ()
    divert_communities: tuple[str, ...] = ()
    divert_next_hops: tuple[IPv4Address | IPv6Address, ...] = ()
    metrics_port: int | None = None

    @property
    def blackholes(self) -> bool:
        return self.blackhole_above not in ((), FORBIDDEN)

    @property
    def diverts(self) -> bool:
        return self.divert_above not in ((), FORBIDDEN)

    def is_stale(self, dated: float, now: float) -> bool:
        """Whether an event of this time is past `max_age`."""
        return 0 < self.max_age < now - dated
