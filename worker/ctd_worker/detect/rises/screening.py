"""Finding the few targets that the rules need to see, among all those of a step.

A target passes if its rate or its suspect sources have risen by half a floor, which is enough to keep an
incident open, if it is above earlier days, or if it is above its ceiling. No rule hears of any other.

Session packets are the exception, as downloads rise by many floors all day long. They count only as far as
they may come from a crowd, and `SESSION_FLOORS` of them count as one.
"""

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, largest, ratio, sum_by
from ctd_worker.detect.baselines.readings import Layer
from ctd_worker.detect.baselines.usual_sources import Suspects
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.policy import Limits, Policy
from ctd_worker.detect.quantities import STANDARD_ERRORS, UNITS, Rates, Unit
from ctd_worker.detect.rises.alarm import KEEPS_OPEN
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.selections import SAMPLES_FOR_EACH_STRANGER
from ctd_worker.detect.rises.strangers import PREFIX_SOURCE_FLOORS
from ctd_worker.steps.keys import Indices

MOST_RISES = 1024
"""By rate, and as many by sources. Smaller ones are not judged."""

SESSION_FLOORS = 3.0
"""The lowest limit that any rule may set on session packets from many sources."""
TRANSFER_FLOORS = 100.0
"""The same for session packets from a few."""
BURST_SWING = 0.5
"""The share by which sources may exceed a past burst without counting: bursts recur at about one height."""
LEAST_MORE_SOURCES = 0.2
"""The share by which a target's sources must really be more, however suspect they have become."""


def find_rises(evidence: Evidence, policy: Policy) -> list[Rise]:
    """In the order of the targets, so hosts come first."""
    targets = evidence.targets
    lengths = targets.lengths() if policy.has_floors else 0
    floors = policy.floors(targets.addresses, lengths, targets.widenings)
    by_rate = set(_risen_rates(evidence, policy, floors).tolist())
    by_sources = _risen_sources(evidence, policy)
    others = [
        *_crowded_from_the_start(evidence, policy).tolist(),
        *_above_ceilings(evidence, policy).tolist(),
    ]
    by_week = set(_above_earlier_days(evidence, policy, floors).tolist())
    return [
        Rise(
            evidence,
            policy,
            number,
            rate_rose=number in by_rate,
            is_above_earlier_days=number in by_week,
            usual_suspects=by_sources.get(number),
        )
        for number in sorted({*by_rate, *by_week, *by_sources, *others})
    ]


def _risen_rates(evidence: Evidence, policy: Policy, floors: Limits) -> Indices:
    view, targets, cells = evidence.what, evidence.targets, evidence.what.cells
    # What has no past counts in full here, since it may be a flood that was there from the start.
    allowed = view.past.mean * (policy.usual_margin * view.ticks.backlog * (view.early_share == 0))
    limits: dict[Unit, Floats] = {
        "packets": floors.packets,
        "bits": floors.bits,
        "connections": np.full(len(targets), policy.connection_floor),
    }

    def reach_half(gains: Floats, unit: Unit) -> Mask:
        return sum_by(cells.targets, gains, len(targets)) >= KEEPS_OPEN * limits[unit]

    packets, bits, connections = (
        np.maximum(cells.rates.of_unit(each) - allowed.of_unit(each), 0) for each in UNITS
    )
    in_session, gained = KindColumns(cells.kinds).in_session, reach_half(packets, "packets")
    if gained.any():
        from_crowds = np.minimum(packets, _session_packets_of_crowds(evidence, policy))
        of_sessions = from_crowds / SESSION_FLOORS + packets / TRANSFER_FLOORS
        gained = reach_half(np.where(in_session, of_sessions, packets), "packets")
    gained |= reach_half(bits * ~in_session, "bits") | reach_half(connections, "connections")
    for victim in evidence.open_attacks:
        if victim.is_host:
            gained[evidence.inflow.hosts_in(victim)] = True
    numbers = gained.nonzero()[0]
    if not len(numbers):
        return numbers

    own, owners = cells.of_targets(numbers)
    now, recent, allowed = cells.rates[own], view.past.recent[own], allowed[own]
    levels = np.max(
        [_sure_gain(now, recent, allowed, owners, unit) / limits[unit][numbers] for unit in UNITS], 0
    )
    highest = largest(levels, MOST_RISES)
    risen: Indices = numbers[highest[levels[highest] >= KEEPS_OPEN]]
    return risen


def _session_packets_of_crowds(evidence: Evidence, policy: Policy) -> Floats:
    """For each cell, the most packets a second that `outside_connections` could find in it."""
    inflow = evidence.inflow
    unwanted = inflow.source_share * ~evidence.answers.wanted
    crowded = (inflow.by_host(unwanted) >= policy.source_floor)[inflow.hosts]
    of_strangers = unwanted * inflow.sampling * (SAMPLES_FOR_EACH_STRANGER / inflow.seconds)
    return evidence.what.cells.total(np.where(crowded, inflow.rates.packets, of_strangers))


def _above_earlier_days(evidence: Evidence, policy: Policy, floors: Limits) -> Indices:
    """The targets whose smoothed rate of packets that need no handshake is a floor above earlier days."""
    week, step, cells, recent = (
        evidence.week,
        evidence.inflow.step,
        evidence.what.cells,
        evidence.what.past.recent,
    )
    if not week.knows_this_hour(step):
        return np.empty(0, np.intp)
    load = np.maximum(
        recent.packets / floors.packets[cells.targets], recent.bits / floors.bits[cells.targets]
    )
    load *= KindColumns(cells.kinds).needs_no_handshake
    own, _ = cells.of_targets(np.flatnonzero(sum_by(cells.targets, load, 0) >= 1))
    if not len(own):
        return own
    layers = (Layer.LIGHT_SENDERS, Layer.HEAVY_SENDERS)
    light, heavy = (week.on_earlier_days(cells.keys[own], layer, step) for layer in layers)
    gained = np.maximum(1 - ratio(policy.usual_margin * (light + heavy), recent.packets[own]), 0)
    levels = sum_by(cells.targets[own], load[own] * gained, 0)
    highest = largest(levels, MOST_RISES)
    risen: Indices = highest[levels[highest] >= 1]
    return risen


def _sure_gain(now: Rates, recent: Rates, allowed: Rates, owners: Indices, unit: Unit) -> Floats:
    """What `Surplus.sure` gives for all of a target's traffic, for many targets at once."""

    def gain_and_error(rates: Rates) -> tuple[Floats, Floats]:
        gain = np.maximum(rates.of_unit(unit) - allowed.of_unit(unit), 0)
        for_each_packet = ratio(rates.of_unit(unit), rates.packets)
        variance = rates.variance * (for_each_packet if unit == "connections" else for_each_packet**2)
        return sum_by(owners, gain, 0), np.sqrt(sum_by(owners, variance * (gain > 0), 0))

    (gain, error), (recent_gain, recent_error) = gain_and_error(now), gain_and_error(recent)
    sure: Floats = np.maximum(
        gain - STANDARD_ERRORS * error, np.minimum(recent_gain - STANDARD_ERRORS * recent_error, gain)
    )
    return sure


def _risen_sources(evidence: Evidence, policy: Policy) -> dict[int, float]:
    """The targets whose suspects stand out, each with the most suspects that its past accounts for."""
    view = evidence.who
    numbers = np.flatnonzero(view.tally.all.unexplained >= KEEPS_OPEN * policy.source_floor)
    if not len(numbers):
        return {}
    counts, is_host = view.tally.all[numbers], evidence.targets.widenings[numbers] == 0
    usual = (view.past.mean[numbers] * view.ticks.backlog).at_least(view.tally.of(view.early)[numbers])
    quiet = evidence.week.suspects_on_earlier_days(evidence.targets.keys[numbers], evidence.inflow.step)
    bursts = view.past.peak[numbers].at_least(Suspects.of(suspect=quiet, unexplained=quiet))
    # A prefix's bursts are not allowed for, or a scanner's sweep of it would hide the next carpet.
    bursts = bursts * is_host * (1 + BURST_SWING / policy.sensitivity)
    allowed = (Suspects.among(usual) * policy.usual_margin).at_least(bursts)
    # Once R has dropped a host's fibers, its crowd is unexplained again, and that is no news.
    in_basis = is_host & view.crowds.in_basis.take(numbers, mode="clip")
    most = np.where(in_basis, allowed.unexplained, allowed.suspect)
    # Nor is it news when a host stops answering the sources that it always had, or when sampling gets finer.
    are_more = counts.scaled > (1 + LEAST_MORE_SOURCES / policy.sensitivity) * usual.scaled
    floors = policy.source_floor * np.where(is_host, 1.0, PREFIX_SOURCE_FLOORS)
    levels = (counts.unexplained - most) * are_more / floors
    highest = largest(levels, MOST_RISES)
    highest = highest[levels[highest] >= KEEPS_OPEN]
    return dict(zip(numbers[highest].tolist(), most[highest].tolist(), strict=True))


def _crowded_from_the_start(evidence: Evidence, policy: Policy) -> Indices:
    """The hosts that have a floor of unsolicited sources with no past."""
    inflow, view = evidence.inflow, evidence.who
    if not view.early.any():
        return np.empty(0, np.intp)
    sources = inflow.by_host(view.presence * view.suspicion * (view.early & inflow.kind.unsolicited))
    most = largest(sources, MOST_RISES)
    crowded: Indices = most[sources[most] >= policy.source_floor]
    return crowded


def _above_ceilings(evidence: Evidence, policy: Policy) -> Indices:
    inflow = evidence.inflow
    if not policy.has_ceilings:
        return np.empty(0, np.intp)
    ceilings = policy.ceilings(inflow.host_addresses)
    packets, bits = inflow.by_host(inflow.rates.packets), inflow.by_host(inflow.rates.bits)
    return np.flatnonzero((packets > ceilings.packets) | (bits > ceilings.bits))
