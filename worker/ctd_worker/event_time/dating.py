"""Checks records' times against the time at which their messages were written."""

from dataclasses import replace

import numpy as np

from ctd_worker.event_time.parcel import Times
from ctd_worker.flows.records import Flows


def date_by_arrival(flows: Flows, arrivals: Times, reached: float, slack: float) -> tuple[Flows, float]:
    """Give their message's arrival time to records with no time, or that began after they arrived.

    Such a record has a wrong clock or zone. It is the start that is compared, because some shippers stamp a
    message with it. Times that run on without a break from those already believed are kept: that is a
    simulation, running faster than life. The result does not depend on where the stream is cut into blocks.

    `arrivals` has one time for each message. `reached` is the newest time believed in earlier blocks.
    Returns the records, and the new `reached`.
    """
    newest = float(flows.ts.max(initial=-np.inf))
    if newest <= arrivals[0] + slack:  # false for NaN
        return flows, max(reached, newest)
    arrival = arrivals[flows.origin]
    plausible = flows.ts - flows.duration <= arrival + slack
    ts = np.where(plausible, flows.ts, arrival)
    believed = np.maximum.accumulate(np.minimum(ts, arrival + slack))
    ahead = np.flatnonzero(~plausible & ~np.isnan(flows.ts))
    for row, time, so_far in zip(
        ahead.tolist(), flows.ts[ahead].tolist(), believed[ahead].tolist(), strict=True
    ):
        if time <= max(reached, so_far) + slack:
            ts[row], reached = time, max(reached, time)
    return replace(flows, ts=ts), max(reached, float(believed[-1]))
