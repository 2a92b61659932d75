"""Bots that complete their connections, as in an HTTPS flood."""

from collections.abc import Iterator

import numpy as np

from ctd_worker.detect.arrays import ratio
from ctd_worker.detect.events import Excess
from ctd_worker.detect.measure.rates import OPENED, PPS
from ctd_worker.detect.measure.traits import REPLY
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.thresholds import (
    CONTINUES,
    MINOR,
    PATIENCE_SECONDS,
    RECONNECTIONS,
    REQUEST_PACKETS,
    STANDARD_ERRORS,
)
from ctd_worker.steps.kinds import TCP, split_kinds


def reconnects(evidence: Evidence) -> Iterator[Alarm]:
    """A host gains many short connections from sources that keep coming back, and that R does not know.

    The visitors of a flash crowd are as many, but each loads its page and leaves.
    """
    inflow, surges, limit = (
        evidence.inflow,
        evidence.what.surges,
        RECONNECTIONS * evidence.settings.source_floor,
    )
    if not len(surges.targets):
        return
    protocols, _, services, _ = split_kinds(evidence.what.rates.kinds[surges.cells])
    gained = surges.excess(np.asarray(protocols == TCP, np.float64))
    for surge in (
        (gained[OPENED] >= CONTINUES * limit) & (evidence.targets.levels[surges.targets] == 0)
    ).nonzero()[0]:
        target, own = int(surges.targets[surge]), (surges.owners == surge) & (protocols == TCP)
        gain = np.maximum(surges.recent[:, own] - surges.allowed[:, own] / 2, 0)
        service = np.bincount(services[own], gain[OPENED]).argmax()
        rows = inflow.rows_of(np.array([target]))
        protocol, _, row_services, _ = split_kinds(inflow.kinds[rows])
        rows = rows[(protocol == TCP) & (row_services == service) & ~inflow.has(REPLY)[rows]]
        returning = rows[evidence.clients.reconnected[rows] & ~evidence.who.crowds.explained[rows]]
        count = inflow.count_sources(returning)
        measured = float(
            gained[OPENED, surge] * ratio(count - STANDARD_ERRORS * count**0.5, inflow.count_sources(rows))
        )
        if measured >= CONTINUES * limit and gain[PPS].sum() <= REQUEST_PACKETS * gain[OPENED].sum():
            excess = Excess(
                "TCP from sources that keep reconnecting", "connections_per_second", round(measured, 1), limit
            )
            if surges.allowed[PPS, own].sum() / 2 > MINOR * surges.now[PPS, own].sum():
                rows = returning  # Too many of the others are visitors.
            parts = np.full(len(rows), measured / limit / len(rows))
            yield Alarm(
                target,
                "sources",
                measured / limit,
                rows,
                parts,
                excess,
                PATIENCE_SECONDS,
                may_be_clients=True,
            )
