"""Choosing, among the sources of the traffic at fault, those to name."""

import numpy as np

from ctd_worker.detect.arrays import Mask, sum_by
from ctd_worker.detect.measure.inflow import PACKETS, Inflow
from ctd_worker.detect.measure.traits import UNSOLICITED
from ctd_worker.detect.thresholds import DOMINANT, MINOR, SMALL
from ctd_worker.steps.keys import Indices, distinct


def choose_attackers(inflow: Inflow, rows: Indices, regular: Mask, *, by_rate: bool) -> Indices:
    """`regular` marks the rows of the victim's regular clients, who are named only if they are the flood.

    Where the trouble is the rate, sources that add next to nothing to it are bystanders.
    """
    packets = inflow.amounts[PACKETS, rows]
    weights = packets if by_rate else inflow.source_share[rows]
    plain = by_rate or inflow.has(UNSOLICITED)[rows].mean() >= DOMINANT
    if weights[regular].sum() < (1 - DOMINANT if plain else 1) * weights.sum():
        rows, packets = rows[~regular], packets[~regular]
    if not by_rate or not len(rows):
        return rows
    sources = distinct(inflow.source_keys[rows])[1]
    sent = sum_by(sources, packets, sources.max() + 1)
    ascending = np.sort(sent)
    lightest_that_matters = ascending[ascending.cumsum().searchsorted(MINOR * sent.sum())]
    # One stray sample is all that a client shows, so it is no evidence beside sources that show many.
    stray = 2 * inflow.sampling[rows] / np.maximum(inflow.lasted[rows], 1)
    least = np.clip(stray, SMALL**2 * lightest_that_matters, SMALL * lightest_that_matters)
    named: Indices = rows[sent[sources] >= least]
    return named
