"""What an operator can set in the detector."""

import ipaddress
import math
from dataclasses import dataclass
from typing import Literal

from ctd_worker.detect.customers import NO_CUSTOMERS, Customers
from ctd_worker.detect.expected import ExpectedTraffic
from ctd_worker.detect.labels import Label
from ctd_worker.detect.routers import check_lacking

DETECTORS = ("residual", "paper")
DEFAULT_WARMUP_STEPS = 12
MOST_ATTACKERS = 20_000
"""This many IPv6 addresses keep an event under 900 kB, and so within Kafka's default message size."""

_FEWEST_STEPS_AVERAGED = 15
"""With very long steps, a mean of fewer would swing as much as the traffic does."""


@dataclass(frozen=True, slots=True)
class RateLimit:
    """A floor or a ceiling for each host in `network`."""

    network: str
    pps: float | None = None
    bps: float | None = None

    def __post_init__(self) -> None:
        _check_network("the rate's network", self.network)
        if self.pps is None and self.bps is None:
            raise ValueError(f"the rate for {self.network} needs pps, bps or both")
        for name, limit in (("pps", self.pps), ("bps", self.bps)):
            if limit is not None:
                _check_range(f"the {name} rate for {self.network}", limit, 1e-3, 1e18)


@dataclass(frozen=True, slots=True)
class PolicyRates:
    """A policy's floor or ceiling. A unit that is None takes the general setting."""

    pps: float | None = None
    bps: float | None = None

    def __post_init__(self) -> None:
        for name, limit in (("pps", self.pps), ("bps", self.bps)):
            if limit is not None:
                _check_range(f"a rate in {name}", limit, 1e-3, 1e18)

    def __bool__(self) -> bool:
        return self.pps is not None or self.bps is not None


@dataclass(frozen=True, slots=True)
class CustomerPolicy:
    """The detector's part of a `[policy.NAME]` table."""

    name: str
    floor: PolicyRates = PolicyRates()
    ceiling: PolicyRates = PolicyRates()


@dataclass(frozen=True, slots=True)
class DetectorSettings:
    """All but `step` and `detector` may change while the worker runs. Snapshots hold them as MessagePack.

    The sensitivity, `min_sources`, the networks, floors and ceilings take effect only through `Policy`.
    """

    step: float = 5.0
    """Seconds in a step."""
    detector: Literal["residual", "paper"] = "residual"
    min_sources: int = 80
    """Unexplained sources in a step, beyond what is usual for the destination, that make an attack."""
    sensitivity: float = 1.0
    """Divides the margin over what is usual, `min_sources` included: 2 alarms on attacks half the size."""
    warmup: float | None = None
    """Seconds of traffic to learn from before the past is gone by. None means 12 steps."""
    seed: int = 0
    protect: tuple[str, ...] = ()
    """The networks that may be victims; empty means all."""
    ignore: tuple[str, ...] = ()
    """Destinations that are never victims."""
    trust: tuple[str, ...] = ()
    """Sources whose traffic is left out altogether."""
    floors: tuple[RateLimit, ...] = ()
    """The least excess that is an attack, in place of the default."""
    ceilings: tuple[RateLimit, ...] = ()
    """Rates that no single host may receive, whatever the traffic."""
    routers_lack: tuple[str, ...] = ()
    """What the operator's routers cannot match, as `routers.lacks` reads it."""
    max_attackers: int = 1000
    """The most addresses that an event lists."""
    max_fibers: int = 256
    """The most columns in the R of crowds; 0 keeps it empty."""
    max_mixes: int = 64
    """The same for the R of mixes."""
    max_pairs: int = 250_000
    """The most (source, destination) pairs kept for a step; past it a sample is kept."""
    certain_rate: float | None = None
    """Bits a second above which an attack is not doubtful, whatever it looks like. None means 3 Gbit/s."""
    customers: Customers = NO_CUSTOMERS
    policies: tuple[CustomerPolicy, ...] = ()
    """All that the customers name."""
    labels: tuple[Label, ...] = ()
    """The operator's names for exporters and interfaces."""
    outbound: bool = False
    """Whether floods from the protected networks to the rest are reported too."""
    expected: tuple[ExpectedTraffic, ...] = ()
    """What the operator has called false alarms."""

    def __post_init__(self) -> None:
        if self.outbound and not self.protect:
            raise ValueError("--outbound needs --protect, which says which hosts are your own")
        if self.detector not in DETECTORS:
            raise ValueError(f"detector must be {' or '.join(DETECTORS)}, not {self.detector!r}")
        by_policy = any(policy.floor or policy.ceiling for policy in self.policies)
        if self.detector == "paper" and (self.ceilings or self.floors or by_policy):
            raise ValueError("floors and ceilings need the residual detector; the paper's rule has none")
        _check_range("step", self.step, 0.01, 86_400)
        _check_range("min_sources", self.min_sources, 1, 10**9)
        _check_range("sensitivity", self.sensitivity, 0.01, 100)
        _check_range("warmup", self.warmup or 0, 0, 10**9)
        _check_range("seed", self.seed, 0, 2**63 - 1)
        _check_range("max_attackers", self.max_attackers, 0, MOST_ATTACKERS)
        _check_range("max_fibers", self.max_fibers, 0, 4096)
        _check_range("max_mixes", self.max_mixes, 0, 4096)
        _check_range("max_pairs", self.max_pairs, 100, 10**8)
        if self.certain_rate is not None:
            _check_range("certain_rate", self.certain_rate, 1, 1e18)
        check_lacking(self.routers_lack)
        for name in ("protect", "ignore", "trust"):
            for network in getattr(self, name):
                _check_network(name, network)

    @property
    def warmup_steps(self) -> int:
        return DEFAULT_WARMUP_STEPS if self.warmup is None else self.steps_in(self.warmup)

    def steps_in(self, seconds: float) -> int:
        """The fewest steps that cover `seconds`."""
        return math.ceil(round(seconds / self.step, 6))

    def memory(self, seconds: float) -> float:
        """The share of a moving average over `seconds` that one step keeps."""
        return 1 - 1 / max(self.steps_in(seconds), _FEWEST_STEPS_AVERAGED)


def _check_range(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise ValueError(f"{name} must be between {least:,} and {most:,}, not {value}")


def _check_network(name: str, network: str) -> None:
    try:
        ipaddress.ip_network(str(network), strict=False)
    except ValueError:
        raise ValueError(f"{name}: {network!r} is not an address or a network such as 192.0.2.0/24") from None
