"""A host receives more than the operator allows, whatever the traffic."""

from ctd_worker.detect.events import Excess
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.quantities import LIMIT_UNITS, NO_LIMIT
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.surplus import EVENT_UNITS


def ceiling(rise: Rise, policy: TargetPolicy) -> Alarm | None:
    if policy.ceiling == NO_LIMIT:
        return None
    rates = rise.streams.rates
    received = {unit: float(rates.of_unit(unit).sum()) for unit in LIMIT_UNITS}
    unit = max(LIMIT_UNITS, key=lambda each: received[each] / policy.ceiling.of(each))
    limit = policy.ceiling.of(unit)
    if received[unit] <= limit:
        return None
    return Alarm(
        target=rise.target,
        rule="ceiling",
        level=received[unit] / limit,
        streams=rise.streams,
        parts=rates.of_unit(unit) / limit,
        excess=Excess("all traffic", EVENT_UNITS[unit], round(received[unit], 1), limit),
    )
