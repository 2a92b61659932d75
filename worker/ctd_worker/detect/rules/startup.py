"""A flood that was under way when the detector started, and so cannot stand out from the past."""

from collections.abc import Iterator

import numpy as np

from ctd_worker.detect.arrays import sum_by
from ctd_worker.detect.measure.inflow import PACKETS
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
    early, packets = evidence.what.early & ~evidence.answers.wanted, inflow.amounts[PACKETS]
    total = inflow.by_host(packets)[inflow.hosts]
    floors, patient = np.full(count, KNOWN_MIX_FLOORS), np.ones(count, bool)

    # A busy server gets many SYNs, but among far more other packets.
    half_open = inflow.has(UNSOLICITED) & (split_kinds(inflow.kinds)[0] == TCP)
    by_themselves = inflow.by_host(packets * half_open)[inflow.hosts] >= DOMINANT * total
    unsolicited = inflow.has(UNSOLICITED) & (~half_open | by_themselves)
    yield from rate_alarms(evidence, early & unsolicited, floors, ~patient, past=False)

    least, one_size = unpack_sizes(inflow.rows)[0], inflow.one_size
    sizes = distinct((inflow.hosts << 16 | least).view(np.uint64))[1]
    uniform = early & one_size & (sum_by(sizes, packets * one_size, len(inflow))[sizes] >= NEARLY_ALL * total)
    # Queries, such as NTP's, and the acknowledgements of a download have one size by nature.
    uniform &= (least > SIZE_LIMITS[BARE]) | (~inflow.has(REQUEST | REPLY) & (least > 0))
    datagrams = uniform & ~inflow.has(SESSION | MAYBE_SESSION)
    yield from rate_alarms(evidence, datagrams, floors, patient, past=False)
    sessions = uniform & outside_connections(evidence)
    yield from rate_alarms(evidence, sessions, SESSION_FLOORS * floors, patient, bits=False, past=False)
