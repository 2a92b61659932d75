"""A flood of packets that need no handshake: reflection, UDP, SYN, ICMP, GRE and the like."""

from collections.abc import Iterator

import numpy as np

from ctd_worker.detect.arrays import sum_by
from ctd_worker.detect.measure.rates import PPS
from ctd_worker.detect.measure.traits import MAYBE_SESSION, SESSION, traits_of
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.rules.rate_alarms import rate_alarms
from ctd_worker.detect.thresholds import DOMINANT, KNOWN_MIX_FLOORS


def flood(evidence: Evidence) -> Iterator[Alarm]:
    """A mix that R does not know alarms at one floor, at once. A known one must be larger, and last.

    Nothing is said of a known mix that is mostly sessions: it is a crowd, and its other packets come with it.
    """
    inflow, surges = evidence.inflow, evidence.what.surges
    if not len(surges.targets):
        return
    gain = np.maximum(surges.now[PPS] - surges.allowed[PPS], 0)
    in_sessions = traits_of(evidence.what.rates.kinds[surges.cells]) & (SESSION | MAYBE_SESSION) > 0
    sessions, total = sum_by(surges.owners, np.array([gain * in_sessions, gain]), len(surges.targets))
    floors = np.where(surges.known_mix, np.where(sessions > DOMINANT * total, np.inf, KNOWN_MIX_FLOORS), 1.0)
    counted = ~inflow.has(SESSION | MAYBE_SESSION) & ~evidence.answers.wanted
    yield from rate_alarms(evidence, counted, floors, surges.known_mix)
