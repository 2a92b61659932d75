"""What the rules on rates share: from an excess in some kinds of traffic to an alarm."""

from collections.abc import Callable, Iterator
from typing import Literal, get_args

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, ratio
from ctd_worker.detect.events import Excess
from ctd_worker.detect.measure.rates import PPS, VARIANCE, row_rates
from ctd_worker.detect.measure.traits import UNSOLICITED, name_of, traits_of
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.thresholds import (
    CONNECTION_SAMPLES,
    CONTINUES,
    MINOR,
    MOMENT_SECONDS,
    PATIENCE_SECONDS,
    SMALL,
)
from ctd_worker.steps.kinds import TCP, Kinds, split_kinds

Unit = Literal["packets_per_second", "bits_per_second"]
UNITS: tuple[Unit, ...] = get_args(Unit)


def rate_alarms(
    evidence: Evidence,
    rows_counted: Callable[[], Mask],
    floors: Floats,
    patient: Mask,
    *,
    bits: bool = True,
    past: bool = True,
) -> Iterator[Alarm]:
    """Alarms on the surges whose counted rows exceed their past by so many `floors`; infinity spares one.

    Those that are `patient` may be clients. Without `bits` only packets count, and without `past` all do.
    `rows_counted` is called only if some surge is large enough.
    """
    inflow, rates, surges = evidence.inflow, evidence.what.rates, evidence.what.surges
    allowed, limits = surges.allowed * past, surges.floors * floors
    if not surges.may_reach(CONTINUES * limits[: 1 + bits], allowed) or not (counted := rows_counted()).any():
        return
    # The past is that of all of a cell's rows, so the counted ones cannot be more than what it leaves.
    gained = np.maximum(1 - ratio(allowed[PPS], surges.now[PPS]), 0)
    weights = np.minimum(ratio(rates.share(inflow, counted)[surges.cells], gained), 1)
    levels = (surges.excess(weights, allowed)[:2] / limits)[: 1 + bits]
    for surge in (levels.max(axis=0) >= CONTINUES).nonzero()[0].tolist():
        unit, target = int(levels[:, surge].argmax()), int(surges.targets[surge])
        own = np.arange(*surges.owners.searchsorted([surge, surge + 1]))
        kinds, now = rates.kinds[surges.cells[own]], surges.now[:, own]
        excess = now[:2] * gained[own] * weights[own] / limits[:, surge, None]
        at_fault = _kinds_at_fault(kinds, excess, unit, gained[own] * now[PPS], now[VARIANCE])
        rows = inflow.rows_of(evidence.targets.hosts_of(target))
        rows = rows[counted[rows] & np.isin(inflow.kinds[rows], kinds[at_fault])]
        if not len(rows):
            continue
        cells, limit = rates.cell_of_row[rows], float(limits[unit, surge])
        usual_share = past * ratio(evidence.what.past.mean[PPS, cells], rates.values[PPS, cells])
        parts = row_rates(inflow, rows)[unit] * np.maximum(1 - usual_share, MINOR) / limit
        # The flows of one flood, and both directions of a transfer, may be exported a moment apart.
        long_flows = 2 * parts[inflow.lasted[rows] * inflow.seconds > PATIENCE_SECONDS].sum() > parts.sum()
        may_be_clients = bool(patient[surge])
        patience = MOMENT_SECONDS if long_flows else PATIENCE_SECONDS * may_be_clients
        name = name_of(int(kinds[excess[unit].argmax()])) + ", and other kinds" * bool(at_fault.sum() > 1)
        measured, usual = float(now[unit, at_fault].sum()), float(allowed[unit, own[at_fault]].sum())
        measured += float(excess[unit, ~at_fault].sum()) * limit
        told = Excess(name, UNITS[unit], round(measured, 1), round(usual + limit, 1))
        level = float(levels[unit, surge])
        yield Alarm(target, "packets", level, rows, parts, told, patience, may_be_clients, not past)


def _kinds_at_fault(kinds: Kinds, excess: Floats, unit: int, gain: Floats, variance: Floats) -> Mask:
    """The kinds that make up an `excess` of shape (2, k), in floors. `gain` is in packets a second."""
    matters = (excess >= np.minimum(MINOR * excess.sum(axis=1, keepdims=True), SMALL)).any(axis=0)
    # A stray sample or two of the victim's own traffic, its SYNs included, is no part of the attack.
    beyond_chance = gain**2 >= CONNECTION_SAMPLES * variance
    never_usual = (traits_of(kinds) & UNSOLICITED > 0) & (split_kinds(kinds)[0] != TCP)
    heaviest = excess[unit] == excess[unit].max()
    at_fault: Mask = matters & (excess[PPS] > 0) & (beyond_chance | never_usual | heaviest)
    return at_fault
