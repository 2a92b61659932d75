"""Floods of packets that claim to be in a session, such as ACK floods."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.measure.traits import MAYBE_SESSION, REPLY, SESSION
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.rules.rate_alarms import rate_alarms
from ctd_worker.detect.thresholds import KNOWN_MIX_FLOORS, OVERWHELMING_FLOORS, SESSION_FLOORS


def false_sessions(evidence: Evidence) -> Iterator[Alarm]:
    """Many sources send session packets in a mix that R does not know, or a great many replies."""
    inflow, surges = evidence.inflow, evidence.what.surges
    if not len(surges.targets):
        return
    loose = cache(partial(outside_connections, evidence))
    unknown = np.where(surges.known_sessions, np.inf, 1.0)
    patient, is_host = np.ones(len(unknown), bool), evidence.targets.levels[surges.targets] == 0
    yield from rate_alarms(evidence, lambda: loose() & inflow.has(MAYBE_SESSION), unknown, surges.known_mix)
    yield from rate_alarms(
        evidence, lambda: loose() & inflow.has(SESSION), SESSION_FLOORS * unknown, patient, bits=False
    )
    known = np.where(surges.known_sessions & is_host, SESSION_FLOORS * KNOWN_MIX_FLOORS, np.inf)
    yield from rate_alarms(
        evidence, lambda: loose() & inflow.has(SESSION) & inflow.has(REPLY), known, patient, bits=False
    )


def overwhelming(evidence: Evidence) -> Iterator[Alarm]:
    """A host gains so many packets that neither their mix nor its answers excuse them."""
    if not len(evidence.what.surges.targets):
        return
    is_host = evidence.targets.levels[evidence.what.surges.targets] == 0
    floors = np.where(is_host, OVERWHELMING_FLOORS, np.inf)
    yield from rate_alarms(
        evidence, lambda: evidence.inflow.watched, floors, np.zeros(len(floors), bool), bits=False
    )


def outside_connections(evidence: Evidence) -> Mask:
    """The session packets that come from many sources, and show no lasting connection of a client."""
    inflow = evidence.inflow
    lasting = (inflow.one_connection & inflow.seen_often) | evidence.clients.same_connection
    connected = lasting & ~inflow.has(REPLY)
    loose = inflow.has(SESSION | MAYBE_SESSION) & ~connected & ~evidence.answers.wanted
    sources, samples = inflow.by_host(np.array([inflow.source_share, inflow.samples]) * loose)
    # Where samples are too few to show a crowd, it is enough that they seldom share a source.
    many: Mask = sources >= np.minimum(evidence.settings.source_floor, samples / 2)
    return loose & many[inflow.hosts]
