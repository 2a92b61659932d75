"""A host receives more than the operator allows, whatever the traffic."""

from collections.abc import Iterator

import numpy as np

from ctd_worker.detect.events import Excess
from ctd_worker.detect.measure.rates import row_rates
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.rules.rate_alarms import UNITS


def over_ceiling(evidence: Evidence) -> Iterator[Alarm]:
    if not evidence.settings.ceilings:
        return
    inflow = evidence.inflow
    rates = row_rates(inflow)[:2]
    received = inflow.by_host(rates)
    levels = np.nan_to_num(received / evidence.ceilings)
    for host in np.flatnonzero(levels.max(axis=0) > 1).tolist():
        unit, rows = int(levels[:, host].argmax()), inflow.rows_of(np.array([host]))
        limit = float(evidence.ceilings[unit, host])
        excess = Excess("all traffic", UNITS[unit], round(float(received[unit, host]), 1), limit)
        yield Alarm(host, "ceiling", float(levels[unit, host]), rows, rates[unit, rows] / limit, excess)
