"""What the view `who` measures: how much each source counts towards a hostile crowd."""

import numpy as np

from ctd_worker.detect.arrays import Floats
from ctd_worker.detect.measure.answers import Answers
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.measure.traits import PORTS_UNKNOWN
from ctd_worker.steps.kinds import BARE, SYN_ONLY

INNOCENT, FULLY_SUSPECT = 0.0, 1.0
WEAKLY_SUSPECT = 0.25
"""The weight of a source that shows a sign of innocence which a flood could show as well."""
ANSWERED_PEER = 0.0625
"""The weight of a source that the host answers between two client ports, as in file sharing and calls."""


def presence(inflow: Inflow) -> Floats:
    """For each stream, its part of a source that sends in this step.

    A slow flow has a packet in only some of the steps that it lasts, and counts as that share of a source.
    """
    present, long = np.ones(len(inflow)), np.flatnonzero(inflow.lasted)
    lasted = inflow.lasted[long]
    beyond_any_timeout = (lasted - 1) * inflow.seconds > LONGEST_TIMEOUT_SECONDS
    present[long] = np.minimum(inflow.samples[long], 1.0) / np.where(beyond_any_timeout, lasted, 1)
    return present * inflow.source_share


def suspicion(inflow: Inflow, answers: Answers) -> Floats:
    """For each stream, from 0 for what only a client sends to 1 for what no client does."""
    kind, answered = inflow.kind, answers.answered
    has_ports, solicited, syn = kind.service != PORTS_UNKNOWN, ~kind.unsolicited, kind.shape == SYN_ONLY
    sampled = (inflow.sampling > 1) & has_ports
    carries_data = kind.in_session & (kind.shape > BARE) & (answered | inflow.seen_often)
    connected = inflow.one_connection & inflow.seen_often & has_ports
    peer = answered & solicited & has_ports & ~kind.is_request & ~kind.is_reply
    # Sampling hides both the answers and the rest of a connection, so that any client may look like this.
    lone_sample = sampled & solicited & (~kind.needs_no_handshake | kind.is_reply)
    first_match = [
        (answers.wanted | lone_sample | carries_data, INNOCENT),
        (syn & sampled, WEAKLY_SUSPECT),
        (syn, FULLY_SUSPECT),
        (peer, ANSWERED_PEER),
        (answered | ((sampled | connected) & solicited), WEAKLY_SUSPECT),
    ]
    weights = np.full(len(inflow), FULLY_SUSPECT)
    for streams, weight in reversed(first_match):
        np.putmask(weights, streams, weight)
    return weights
