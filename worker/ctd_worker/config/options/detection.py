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
from ctd_worker.detect.settings import DetectorSettings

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
            Kind(values.ceilings, "[CIDR=]RATE", repeats=True),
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
