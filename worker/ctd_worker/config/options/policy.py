"""The keys of a `[policy.NAME]` table. A key that is left out takes the general setting."""

from ctd_worker.config import values
from ctd_worker.config.options.declaration import Kind, Option
from ctd_worker.detect.settings import PolicyRates


def _rates(value: object) -> PolicyRates:
    rates = [values.rate(entry) for entry in values.texts(value)]
    if len(dict(rates)) < len(rates):
        raise ValueError("expected one rate in packets, one in bits, or one of each")
    return PolicyRates(**dict(rates))


_RATES = Kind(_rates, "RATE", repeats=True)

DETECTOR_KEYS = (
    Option("floor", _RATES, "Least rate above the usual that is an attack."),
    Option("ceiling", _RATES, "Always report a host above this rate."),
)
"""Each fills the field of that name in a CustomerPolicy."""
