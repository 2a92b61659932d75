"""The settings of the detector."""

from ctd_worker.config import values
from ctd_worker.config.options.declaration import (
    COUNT,
    DURATION,
    NETWORKS,
    NUMBER,
    SWITCH,
    Group,
    Kind,
    Option,
    choice,
)
from ctd_worker.detect.routers import check_lacking
from ctd_worker.detect.settings import DetectorSettings, RateLimit


def rate_limits(value: object) -> tuple[RateLimit, ...]:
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
    return tuple(RateLimit(network, rates.get("pps"), rates.get("bps")) for network, rates in limits.items())


def _bits_a_second(value: object) -> float:
    unit, rate = values.rate(value)
    if unit != "bps":
        raise ValueError("expected bits a second, such as 3Gbps")
    return rate


def _lacking_keys(value: object) -> tuple[str, ...]:
    entries = tuple(entry.lower() for entry in values.texts(value))
    check_lacking(entries)
    return entries


ROUTERS_LACK = Option(
    "routers_lack",
    Kind(_lacking_keys, "KEY", repeats=True),
    "What your routers' flowspec cannot match, such as tcp-flags or ipv6-packet-length.",
)
CUSTOMERS = Option(
    "customers", Kind(values.text, "FILE"), "CSV file of prefix,name,policy. The longest prefix wins."
)
_RATES = Kind(rate_limits, "[CIDR=]RATE", repeats=True)

DETECTION = Group(
    "Detection",
    DetectorSettings,
    (
        Option("sensitivity", NUMBER, "Above 1 finds smaller attacks; below 1 raises fewer alarms."),
        Option(
            "floor",
            _RATES,
            "Least rate above the usual that is an attack, such as 192.0.2.0/24=50kpps or 1Gbps.",
            "10kpps and 100Mbps",
            field="floors",
        ),
        Option("min_sources", COUNT, "Unexplained sources in a step, beyond the usual, that make an attack."),
        Option(
            "warmup",
            DURATION,
            "Time spent learning at first, in which only plain floods and ceilings raise alarms.",
            "12 steps",
        ),
        CUSTOMERS,
        Option("protect", NETWORKS, "Report victims only in these networks.", "all"),
        Option("outbound", SWITCH, "Also report hosts in --protect that flood others."),
        Option("ignore", NETWORKS, "Never report these destinations."),
        Option("trust", NETWORKS, "Never count or name these sources."),
        Option(
            "ceiling",
            _RATES,
            "Always report a host above this rate, such as 192.0.2.0/24=200kpps or 2Gbps.",
            field="ceilings",
        ),
        Option(
            "certain_rate", Kind(_bits_a_second, "RATE"), "Rate above which no attack is doubtful.", "3Gbps"
        ),
        ROUTERS_LACK,
        Option("max_attackers", COUNT, "Most addresses listed in one event."),
    ),
)
MODEL = Group(
    "Model",
    DetectorSettings,
    (
        Option("detector", choice("residual", "paper"), "This project's detector, or the CTD paper's rule."),
        Option("seed", COUNT, "Seed for the sampling of fibers."),
        Option("max_fibers", COUNT, "Most fibers in the R of known crowds; 0 keeps it empty."),
        Option("max_mixes", COUNT, "Most fibers in the R of known mixes of traffic; 0 keeps it empty."),
        Option("max_pairs", COUNT, "Most source-destination pairs in a step; past that, a sample is kept."),
    ),
)
