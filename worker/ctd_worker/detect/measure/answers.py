"""What a host's own traffic says about the sources that reach it, where the exporter sees both directions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.networks import is_private
from ctd_worker.detect.quantities import Amounts
from ctd_worker.steps.keys import Indices, Keys, among, combine, distinct, find, may_be_among
from ctd_worker.steps.kinds import BARE, ICMP, ICMPV6, SIZE_LIMITS, TCP
from ctd_worker.steps.rows import SRC, counts

LEAST_ANSWERS = 0.05
"""Packets sent back for each one received, in a transfer that the host wants."""
CALLER_MARGIN = 1.2
"""A host that sends to this many times more peers than it hears from is calling them, and not answering."""

_ICMP_BIT = np.uint64(1)
_BEHIND_NAT = np.zeros(1, np.uint64)
"""Stands for any private sender: its answers come to a public address that no record links to it."""


@dataclass(frozen=True, slots=True)
class Answers:
    """A value for each stream, and what the next step needs."""

    answered: Mask
    """The host sent to the source, in this step or the one before, more than an ICMP error."""
    wanted: Mask
    """The host asked for this traffic, or takes part in it in proportion."""
    sent: Keys
    """The step's pairs. The last bit is set for ICMP."""


class _Returned(NamedTuple):
    """What went back to each stream's source in this step."""

    packets: Floats
    mirrored: Mask
    """It equals what came. An exporter that repeats a flow's counters as its reverse ones shows no answer."""


def read_answers(inflow: Inflow, sent_before: Keys) -> Answers:
    """`sent_before` is the `sent` of the step before."""
    kind, host_keys = inflow.kind, inflow.host_keys[inflow.hosts]
    icmp = (kind.protocol == ICMP) | (kind.protocol == ICMPV6)
    forward, reverse = inflow.pair_keys & ~_ICMP_BIT | icmp, _pair(host_keys, inflow.source_keys)
    from_private, to_public = is_private(inflow.rows[:, SRC]), np.zeros(len(inflow), bool)
    if from_private.any():
        to_public = ~is_private(inflow.host_addresses)[inflow.hosts]
    leaving_nat = _pair(host_keys[to_public & from_private & ~icmp], _BEHIND_NAT)
    maybe_to_nat = np.flatnonzero(to_public & ~from_private)
    nat_reverse = _pair(inflow.source_keys[maybe_to_nat], _BEHIND_NAT)

    sent = np.append(forward, leaving_nat)
    sent_lately = np.append(sent, sent_before)
    # Where one direction is seen, hardly a pair passes this sieve, which spares sorting them all.
    possible = may_be_among(sent_lately, np.append(reverse, nat_reverse))
    answered = np.zeros(len(inflow), bool)
    if possible.any():
        sent_lately = np.sort(sent_lately[possible])
        answered = among(reverse, sent_lately)
        answered[maybe_to_nat[among(nat_reverse, sent_lately)]] = True
        # Any packet may provoke ICMP, but ICMP is an answer only to ICMP.
        answered[icmp] |= among(reverse[icmp] | _ICMP_BIT, sent_lately)
    if not answered.any():
        return Answers(answered, answered, sent)

    amounts = Amounts(counts(inflow.rows).T)
    returned = _returned(forward, reverse, amounts, np.flatnonzero(possible[: len(inflow)] | answered))
    # Two bare packets, such as a SYN and its answer, have one size by nature.
    answered &= ~(returned.mirrored & (amounts.bytes > SIZE_LIMITS[BARE] * amounts.packets))
    return Answers(answered, answered & _would_be_wanted(inflow, returned), sent)


def share_answering(inflow: Inflow, answers: Answers) -> float | None:
    """The share of the hosts with lasting sessions that is seen to answer them; None if none has any."""
    sessions = inflow.kind.in_session & inflow.seen_often & inflow.watched
    if not sessions.any():
        return None
    if not answers.answered.any():
        return 0.0
    answering = np.count_nonzero(inflow.by_host(sessions & answers.answered))
    return answering / np.count_nonzero(inflow.by_host(sessions))


def _pair(sources: Keys, destinations: Keys) -> Keys:
    return combine(sources, destinations) & ~_ICMP_BIT


def _would_be_wanted(inflow: Inflow, returned: _Returned) -> Mask:
    """The streams that are wanted if they are answered."""
    kind = inflow.kind
    # A bare TCP packet from a service may be a reflected SYN-ACK, which the victim answers with a reset.
    reply = kind.is_reply & ((kind.protocol != TCP) | kind.in_session)
    transfer = inflow.one_connection & inflow.seen_often & ~kind.is_request & ~kind.unsolicited
    in_proportion = LEAST_ANSWERS * inflow.samples <= np.maximum(returned.packets / inflow.sampling, 1)
    wanted: Mask = (
        (reply | transfer) & ~returned.mirrored | _is_calling(inflow)[inflow.hosts]
    ) & in_proportion
    return wanted


def _returned(forward: Keys, reverse: Keys, amounts: Amounts, places: Indices) -> _Returned:
    """Only the streams at `places` are looked at, so they must hold both directions of every exchange."""
    pairs, pair_of_stream = distinct(forward[places])
    totals = amounts[places].summed_by(pair_of_stream, len(pairs))
    opposite, in_this_step = find(pairs, reverse[places])
    came, went = totals[pair_of_stream], totals[opposite * in_this_step] * in_this_step
    returned = _Returned(np.zeros(len(forward)), np.zeros(len(forward), bool))
    returned.packets[places] = went.packets
    returned.mirrored[places] = in_this_step & (went.packets == came.packets) & (went.bytes == came.bytes)
    return returned


def _is_calling(inflow: Inflow) -> Mask:
    """The hosts that send to clearly more peers than they hear from. A victim only ever answers."""
    hosts, is_host = find(inflow.host_keys, inflow.source_keys[inflow.first_of_pair])
    called = np.bincount(hosts[is_host], inflow.scale[inflow.first_of_pair][is_host], len(inflow.host_keys))
    calling: Mask = called > CALLER_MARGIN * inflow.by_host(inflow.first_of_pair * inflow.scale)
    return calling
