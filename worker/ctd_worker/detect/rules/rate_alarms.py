"""What the rules on rates share: from an excess in some kinds of traffic to an alarm."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, ratio
from ctd_worker.detect.events import Excess
from ctd_worker.detect.measure.inflow import BYTES, PACKETS
from ctd_worker.detect.measure.rates import PPS, VARIANCE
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
from ctd_worker.steps.keys import find
from ctd_worker.steps.kinds import TCP, split_kinds

UNITS: tuple[Literal["packets_per_second", "bits_per_second"], ...] = (
    "packets_per_second",
    "bits_per_second",
)


def rate_alarms(
    evidence: Evidence, counted: Mask, floors: Floats, patient: Mask, *, bits: bool = True, past: bool = True
) -> Iterator[Alarm]:
    """Alarms on the surges whose `counted` rows exceed their past by so many `floors`; infinity spares one.

    Those that are `patient` may be clients. Without `bits` only packets count, and without `past` all do.
    """
    inflow, rates, surges = evidence.inflow, evidence.what.rates, evidence.what.surges
    if not counted.any() or np.isinf(floors).all():
        return
    share = rates.share(inflow, counted)[surges.cells]
    allowed = surges.allowed * past
    # The past is that of all of a cell's rows, so the counted ones cannot be more than what it leaves.
    gained = np.maximum(1 - ratio(allowed[PPS], surges.now[PPS]), 0)
    weights = np.minimum(ratio(share, gained), 1)
    # A stray sample or two of the victim's own traffic must not be taken for a part of the attack.
    beyond_chance = (gained * surges.now[PPS]) ** 2 >= CONNECTION_SAMPLES * surges.now[VARIANCE]
    all_kinds = rates.kinds[surges.cells]
    beyond_chance |= (traits_of(all_kinds) & UNSOLICITED > 0) & (split_kinds(all_kinds)[0] != TCP)
    limits = surges.floors * floors
    levels = (surges.excess(weights, allowed)[:2] / limits)[: 1 + bits]
    for surge in (levels.max(axis=0) >= CONTINUES).nonzero()[0].tolist():
        unit, target = int(levels[:, surge].argmax()), int(surges.targets[surge])
        own = np.arange(*surges.owners.searchsorted([surge, surge + 1]))
        excess = surges.now[:2, own] * gained[own] * weights[own] / limits[:, surge, None]
        matters = (excess >= np.minimum(MINOR * excess.sum(axis=1, keepdims=True), SMALL)).any(axis=0) & (
            excess[PPS] > 0
        )
        at_fault = own[matters & (beyond_chance[own] | (excess[unit] == excess[unit].max()))]
        kinds = rates.kinds[surges.cells[at_fault]]
        rows = inflow.rows_of(evidence.targets.hosts_of(target))
        rows = rows[counted[rows] & find(kinds.view(np.uint64), inflow.kinds[rows].view(np.uint64))[1]]
        if not len(rows):
            continue
        cells = rates.cell_of_row[rows]
        new = np.maximum(
            1 - past * ratio(evidence.what.past.mean[PPS, cells], rates.values[PPS, cells]), MINOR
        )
        parts = (
            inflow.amounts[(PACKETS, BYTES)[unit], rows]
            * (1, 8)[unit]
            / inflow.seconds
            * new
            / limits[unit, surge]
        )
        usual = float(allowed[unit, at_fault].sum())
        main = name_of(int(rates.kinds[surges.cells[own[excess[unit].argmax()]]])) + ", and other kinds" * (
            len(kinds) > 1
        )
        measured = float(surges.now[unit, at_fault].sum())
        # The flows of one flood, and both directions of a transfer, may be exported a moment apart.
        long_flows = 2 * parts[inflow.lasted[rows] * inflow.seconds > PATIENCE_SECONDS].sum() > parts.sum()
        patience = MOMENT_SECONDS if long_flows else PATIENCE_SECONDS if patient[surge] else 0.0
        told = Excess(main, UNITS[unit], round(measured, 1), round(usual + float(limits[unit, surge]), 1))
        yield Alarm(
            target,
            "packets",
            float(levels[unit, surge]),
            rows,
            parts,
            told,
            patience,
            bool(patient[surge]),
            not past,
        )
