"""The sentences of an explanation."""

from typing import NamedTuple

from ctd_worker.detect.events import ExcessUnit
from ctd_worker.report.wording import quantity

MAIN_KIND = "mostly"
"""Heads the finding that only says which traffic rose."""


class Finding(NamedTuple):
    cause: str
    """A few words without figures, by which a step is seen to be like the one before."""
    text: str

    def __str__(self) -> str:
        return f"{self.cause}: {self.text}"


def amount(value: float, unit: ExcessUnit) -> str:
    if unit == "bits_per_second":
        return quantity(max(value, 0), "bit/s")
    name = {"packets_per_second": "pkt/s", "connections_per_second": "connections/s", "sources": "sources"}
    return f"{quantity(max(value, 0))} {name[unit]}"
