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

_TRAFFIC = "TCP from sources that keep reconnecting"


def reconnects(evidence: Evidence) -> Iterator[Alarm]:
    """A host gains many short connections from sources that keep coming back, and that R does not know.

    The visitors of a flash crowd are as many, but each loads its page and leaves.
    """
    inflow, surges = evidence.inflow, evidence.what.surges
    if not len(surges.targets):
        return
    limit, is_host = RECONNECTIONS * evidence.settings.source_floor, evidence.targets.levels == 0
    protocols, _, services, _ = split_kinds(evidence.what.rates.kinds[surges.cells])
    opened = surges.excess(np.asarray(protocols == TCP, np.float64))[OPENED]
    for surge in ((opened >= CONTINUES * limit) & is_host[surges.targets]).nonzero()[0]:
        target, own = int(surges.targets[surge]), (surges.owners == surge) & (protocols == TCP)
        usual = surges.allowed[:, own] / 2
        gain = np.maximum(surges.recent[:, own] - usual, 0)
        service = np.bincount(services[own], gain[OPENED]).argmax()
        rows = inflow.rows_of(np.array([target]))
        protocol, _, row_services, _ = split_kinds(inflow.kinds[rows])
        rows = rows[(protocol == TCP) & (row_services == service) & ~inflow.has(REPLY)[rows]]
        returning = rows[evidence.clients.reconnected[rows] & ~evidence.who.crowds.explained[rows]]
        count = inflow.count_sources(returning)
        share = ratio(count - STANDARD_ERRORS * count**0.5, inflow.count_sources(rows))
        level = float(opened[surge] * share / limit)
        if level < CONTINUES or gain[PPS].sum() > REQUEST_PACKETS * gain[OPENED].sum():
            continue
        if usual[PPS].sum() > MINOR * surges.now[PPS, own].sum():
            rows = returning  # Too many of the others are visitors.
        excess = Excess(_TRAFFIC, "connections_per_second", round(level * limit, 1), limit)
        parts = np.full(len(rows), level / len(rows))
        yield Alarm(target, "sources", level, rows, parts, excess, PATIENCE_SECONDS, may_be_clients=True)
