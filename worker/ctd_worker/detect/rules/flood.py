"""A flood of packets that need no handshake: reflection, UDP, SYN, ICMP, GRE and the like."""

from collections.abc import Iterator

import numpy as np

from ctd_worker.detect.arrays import Mask, sum_by
from ctd_worker.detect.measure.rates import BPS, PPS, row_rates
from ctd_worker.detect.measure.traits import MAYBE_SESSION, REQUEST, SESSION, UNSOLICITED, traits_of
from ctd_worker.detect.rules.evidence import Alarm, Evidence
from ctd_worker.detect.rules.rate_alarms import rate_alarms
from ctd_worker.detect.thresholds import DOMINANT, KNOWN_MIX_FLOORS, NEARLY_ALL, SESSION_FLOORS
from ctd_worker.steps.kinds import FULL, split_kinds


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
    floors = np.maximum(floors, SESSION_FLOORS * _is_tunnel(evidence, counted))
    yield from rate_alarms(evidence, lambda: counted, floors, surges.known_mix)


def _is_tunnel(evidence: Evidence, counted: Mask) -> Mask:
    """The surges that are one peer's flow of full packets: seen one way, a VPN's download is just that."""
    inflow, rates, surges = evidence.inflow, evidence.what.rates, evidence.what.surges
    full = split_kinds(inflow.kinds)[3] == FULL
    rows = (counted & full & inflow.one_connection & ~inflow.has(UNSOLICITED | REQUEST)).nonzero()[0]
    heaviest = np.zeros(len(rates.keys))
    np.maximum.at(heaviest, rates.cell_of_row[rows], row_rates(inflow, rows)[BPS])
    gain = np.maximum(surges.now[BPS] - surges.allowed[BPS], 0) * rates.share(inflow, counted)[surges.cells]
    by_one = np.zeros(len(surges.targets))
    np.maximum.at(by_one, surges.owners, np.minimum(heaviest[surges.cells], gain))
    return by_one > NEARLY_ALL * sum_by(surges.owners, gain, len(by_one))
