"""What a host's own traffic says about the sources that reach it, where the exporter sees both directions."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, sum_by
from ctd_worker.detect.measure.inflow import BYTES, PACKETS, Inflow
from ctd_worker.detect.measure.traits import REPLY, REQUEST, SESSION, UNSOLICITED
from ctd_worker.detect.networks import is_private
from ctd_worker.detect.thresholds import ANSWER_SHARE, GROWN
from ctd_worker.steps.keys import Indices, Keys, among, combine, distinct, find, may_be_among
from ctd_worker.steps.kinds import BARE, ICMP, ICMPV6, SIZE_LIMITS, TCP, split_kinds
from ctd_worker.steps.rows import SRC, counts

_ICMP_BIT = np.uint64(1)
_BEHIND_NAT = np.zeros(1, np.uint64)
"""Stands for any private sender: its answers come to a public address that no record links to it."""


@dataclass(frozen=True, slots=True)
class Answers:
    """A value for each row, and what the next step needs."""

    answered: Mask
    """The host sent to the source, in this step or the one before, more than an ICMP error."""
    wanted: Mask
    """The host asked for this traffic, or takes part in it in proportion."""
    sent: Keys
    """The step's pairs. The last bit is set for ICMP."""


def read_answers(inflow: Inflow, sent_before: Keys) -> Answers:
    protocol = split_kinds(inflow.kinds)[0]
    icmp = (protocol == ICMP) | (protocol == ICMPV6)
    host_keys, amounts = inflow.host_keys[inflow.hosts], counts(inflow.rows).T[PACKETS : BYTES + 1]
    sent, reverse = inflow.pair_keys & ~_ICMP_BIT | icmp, combine(host_keys, inflow.source_keys) & ~_ICMP_BIT
    private = is_private(inflow.rows[:, SRC])
    public = ~is_private(inflow.host_addresses)[inflow.hosts] if private.any() else private
    through_nat = combine(host_keys[public & private & ~icmp], _BEHIND_NAT) & ~_ICMP_BIT
    to_nat = (public & ~private).nonzero()[0]
    asked = combine(inflow.source_keys[to_nat], _BEHIND_NAT) & ~_ICMP_BIT
    kept = np.append(sent, through_nat)
    either = np.append(kept, sent_before)
    possible = may_be_among(either, np.append(reverse, asked))
    if not np.count_nonzero(possible):
        return Answers(np.zeros(len(inflow), bool), np.zeros(len(inflow), bool), kept)
    either = np.sort(either.compress(possible))
    answered = among(reverse, either)
    answered[to_nat[among(asked, either)]] = True
    if icmp.any():  # Any packet may provoke ICMP, but ICMP is an answer only to ICMP.
        answered[icmp] |= among(reverse[icmp] | _ICMP_BIT, either)
    if not answered.any():
        return Answers(answered, answered, kept)

    returned, mirrored = _returned(sent, reverse, amounts, (possible[: len(sent)] | answered).nonzero()[0])
    answered &= ~(mirrored & (amounts[1] > SIZE_LIMITS[BARE] * amounts[0]))

    # A bare TCP packet from a service may be a reflected SYN-ACK, which the victim answers with a reset.
    reply = inflow.has(REPLY) & ((protocol != TCP) | inflow.has(SESSION))
    transfer = inflow.one_connection & inflow.seen_often & ~inflow.has(REQUEST | UNSOLICITED)
    in_proportion = ANSWER_SHARE * inflow.samples <= np.maximum(returned[0] / inflow.sampling, 1)
    wanted = ((reply | transfer) & ~mirrored | _is_calling(inflow)[inflow.hosts]) & in_proportion
    return Answers(answered, answered & wanted, kept)


def _returned(sent: Keys, reverse: Keys, amounts: Floats, rows: Indices) -> tuple[Floats, Mask]:
    """The packets and bytes that went back to each row's source in this step, and whether they equal its own.

    An exporter that repeats a flow's counters as its reverse ones shows no answer at all. Only `rows` are
    looked at, so they must hold both directions of every exchange.
    """
    pairs, places = distinct(sent[rows])
    back, in_this_step = find(pairs, reverse[rows])
    totals = sum_by(places, amounts[:, rows], len(pairs))
    returned, mirrored = np.zeros(amounts.shape), np.zeros(len(sent), bool)
    returned[:, rows] = totals.take(back, axis=1, mode="clip") * in_this_step
    mirrored[rows] = in_this_step & (returned[:, rows] == totals[:, places]).all(axis=0)
    return returned, mirrored


def _is_calling(inflow: Inflow) -> Mask:
    """The hosts that send to clearly more peers than they hear from. A victim only ever answers."""
    hosts, is_host = find(inflow.host_keys, inflow.source_keys[inflow.first_of_pair])
    called = np.bincount(hosts[is_host], minlength=len(inflow.host_keys))
    calling: Mask = called > (1 + GROWN) * inflow.by_host(inflow.first_of_pair * inflow.scale)
    return calling
