"""A flood that was under way when the detector started, and so cannot stand out from the past."""

from collections.abc import Iterator

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, sum_by
from ctd_worker.detect.measure.inflow import PACKETS, Inflow
from ctd_worker.detect.measure.traits import MAYBE_SESSION, REPLY, REQUEST, SESSION, UNSOLICITED
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.rules.rate_alarms import rate_alarms
from ctd_worker.detect.rules.sessions import outside_connections
from ctd_worker.detect.thresholds import DOMINANT, KNOWN_MIX_FLOORS, NEARLY_ALL, SESSION_FLOORS
from ctd_worker.steps.keys import distinct
from ctd_worker.steps.kinds import BARE, SIZE_LIMITS, TCP, split_kinds
from ctd_worker.steps.rows import unpack_sizes


def flood_from_the_start(evidence: Evidence) -> Iterator[Alarm]:
    """Only what is plainly a flood: unsolicited packets, or nearly nothing but packets of one size."""
    inflow, count = evidence.inflow, len(evidence.what.surges.targets)
    if not count or not evidence.what.early.any():
        return
    early, total = evidence.what.early & ~evidence.answers.wanted, inflow.by_host(inflow.amounts[PACKETS])
    floors, patient = np.full(count, KNOWN_MIX_FLOORS), np.ones(count, bool)
    yield from rate_alarms(
        evidence, lambda: early & _unsolicited(inflow, total), floors, ~patient, past=False
    )

    def datagrams() -> Mask:
        return _uniform(inflow, total, early & ~inflow.has(SESSION | MAYBE_SESSION))

    def sessions() -> Mask:
        return _uniform(inflow, total, early & outside_connections(evidence))

    yield from rate_alarms(evidence, datagrams, floors, patient, past=False)
    yield from rate_alarms(evidence, sessions, SESSION_FLOORS * floors, patient, bits=False, past=False)


def _unsolicited(inflow: Inflow, total: Floats) -> Mask:
    """`total` is each host's packets. A busy server gets many SYNs, but among far more other packets."""
    unsolicited = inflow.has(UNSOLICITED)
    half_open = (unsolicited & (split_kinds(inflow.kinds)[0] == TCP)).nonzero()[0]
    hosts = inflow.hosts[half_open]
    by_themselves = sum_by(hosts, inflow.amounts[PACKETS, half_open], len(total)) >= DOMINANT * total
    unsolicited[half_open] = by_themselves[hosts]
    return unsolicited


def _uniform(inflow: Inflow, total: Floats, among: Mask) -> Mask:
    """Those `among` some rows whose packets have the size of nearly all of their host's `total`."""
    suspected = np.zeros(len(total), bool)
    suspected[inflow.hosts[among]] = True
    rows, uniform = suspected.take(inflow.hosts).nonzero()[0], np.zeros(len(inflow), bool)
    if not len(rows):
        return uniform
    rows = rows[inflow.one_size[rows]]
    hosts, size = inflow.hosts[rows], unpack_sizes(inflow.rows)[0][rows]
    sizes = distinct((hosts << 16 | size).view(np.uint64))[1]
    dominant = sum_by(sizes, inflow.amounts[PACKETS, rows], len(rows))[sizes] >= NEARLY_ALL * total[hosts]
    # Queries, such as NTP's, and the acknowledgements of a download have one size by nature.
    telling = (size > SIZE_LIMITS[BARE]) | (~inflow.has(REQUEST | REPLY)[rows] & (size > 0))
    uniform[rows] = dominant & telling
    return uniform & among
