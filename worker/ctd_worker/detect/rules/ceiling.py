"""A host receives more than the operator allows, whatever the traffic."""

import math

from ctd_worker.detect.arrays import share_of
from ctd_worker.detect.events import Excess
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.quantities import LIMIT_UNITS, NO_LIMIT, STANDARD_ERRORS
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
    if received[unit] * _sure_share(rise.streams) <= limit:
        return None
    return Alarm(
        target=rise.target,
        rule="ceiling",
        level=received[unit] / limit,
        streams=rise.streams,
        parts=rates.of_unit(unit) / limit,
        excess=Excess("all traffic", EVENT_UNITS[unit], round(received[unit], 1), limit),
    )


def _sure_share(streams: Streams) -> float:
    """The share of their traffic that is no luck in shedding. It is 1 where none of it was shed."""
    error = math.sqrt(streams.inflow.shedding_variance[streams.places].sum())
    packets, kept = (
        streams.rates.packets.sum(),
        float(streams.samples @ streams.sampling) / streams.inflow.seconds,
    )
    return min(share_of(max(packets - STANDARD_ERRORS * error, kept), packets), 1.0) if error else 1.0
