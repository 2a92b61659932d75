"""The slab of the view `who`: how much each source counts towards a hostile crowd."""

import numpy as np

from ctd_worker.detect.arrays import Floats
from ctd_worker.detect.measure.answers import Answers
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.traits import (
    MAYBE_SESSION,
    PORTS_UNKNOWN,
    REPLY,
    REQUEST,
    SESSION,
    UNSOLICITED,
)
from ctd_worker.detect.thresholds import LONGEST_TIMEOUT_SECONDS, WEAK_SUSPICION
from ctd_worker.steps.kinds import BARE, SYN_ONLY, split_kinds


def presence(inflow: Inflow) -> Floats:
    """For each row, its part of a source that sends in this step. A slow flow seldom is."""
    present, long = np.ones(len(inflow)), (inflow.lasted > 0).nonzero()[0]
    lasted = inflow.lasted.take(long)
    stale = (lasted - 1) * inflow.seconds > LONGEST_TIMEOUT_SECONDS
    present[long] = np.minimum(inflow.samples.take(long), 1.0) / np.where(stale, lasted, 1)
    return present * inflow.source_share


def suspicion(inflow: Inflow, answers: Answers) -> Floats:
    """For each row, from 0 for what only a client sends to 1 for what no client does."""
    _, _, service, shape = split_kinds(inflow.kinds)
    answered, session, unsolicited = answers.answered, inflow.has(SESSION), inflow.has(UNSOLICITED)
    sampled = (inflow.sampling > 1) & (service != PORTS_UNKNOWN)
    peers = answered & ~inflow.has(REQUEST | REPLY | UNSOLICITED) & (service != PORTS_UNKNOWN)
    carries_data = (shape > BARE) & (answered | inflow.seen_often)
    connected = inflow.one_connection & inflow.seen_often & (service != PORTS_UNKNOWN)
    # Sampling hides both the answers and the rest of a connection, so that any client may look like this.
    lone_sample = sampled & ~unsolicited & inflow.has(SESSION | MAYBE_SESSION | REPLY)
    first_match = [
        (answers.wanted | lone_sample | (session & carries_data), 0.0),
        ((shape == SYN_ONLY) & sampled, WEAK_SUSPICION),
        (shape == SYN_ONLY, 1.0),
        (peers, WEAK_SUSPICION**2),
        (answered | ((sampled | connected) & ~unsolicited), WEAK_SUSPICION),
    ]
    match = np.zeros(len(inflow), np.uint8)
    unmatched = np.ones(len(inflow), bool)
    for rows, _ in first_match:
        unmatched &= ~rows
        match += unmatched
    return np.array([*(weight for _, weight in first_match), 1.0]).take(match)
