"""The settings of the detector."""

from ctd_worker.config import values
from ctd_worker.config.options.declaration import (
    COUNT,
    DURATION,
    NETWORKS,
    NUMBER,
    Group,
    Kind,
    Option,
    choice,
)
from ctd_worker.detect.settings import Ceiling, DetectorSettings


def ceilings(value: object) -> tuple[Ceiling, ...]:
    """Entries of the form [NETWORK=]RATE. One with no network covers every address."""
    limits: dict[str, dict[str, float]] = {}
    for entry in values.texts(value):
        network, _, rate = entry.rpartition("=")
        try:
            unit, limit = values.rate(rate)
        except ValueError:
            raise ValueError("expected [NETWORK=]RATE, such as 192.0.2.0/24=200kpps or 2Gbps") from None
        for covered in [network.strip()] if network else ["0.0.0.0/0", "::/0"]:
            limits.setdefault(covered, {})[unit] = limit
    return tuple(Ceiling(network, rates.get("pps"), rates.get("bps")) for network, rates in limits.items())


DETECTION = Group(
    "Detection",
    DetectorSettings,
    (
        Option("sensitivity", NUMBER, "Above 1 finds smaller attacks; below 1 raises fewer alarms."),
        Option("min_sources", COUNT, "Unexplained sources in a step, beyond the usual, that make an attack."),
        Option("warmup", DURATION, "Traffic to learn from before anything but a ceiling fires.", "12 steps"),
        Option("protect", NETWORKS, "Report victims only in these networks.", "all"),
        Option("ignore", NETWORKS, "Never report these destinations."),
        Option("trust", NETWORKS, "Never count or name these sources."),
        Option(
            "ceiling",
            Kind(ceilings, "[CIDR=]RATE", repeats=True),
            "Always report a host above this rate, such as 192.0.2.0/24=200kpps or 2Gbps.",
            field="ceilings",
        ),
        Option("max_attackers", COUNT, "Most addresses listed in one event."),
    ),
)
MODEL = Group(
    "Model",
    DetectorSettings,
    (
        Option("detector", choice("residual", "paper"), "The residual detector, or the paper's own rule."),
        Option("seed", COUNT, "Seed for the sampling of fibers."),
        Option("max_fibers", COUNT, "Most fibers in R."),
        Option("max_pairs", COUNT, "Source-destination pairs in a step, past which detail is shed."),
    ),
)
