"""How far each of a step's targets stands out by its rates, for all of them at once.

Each function gives a level for every target, where 1 is its floor or its ceiling, and 0 if it does not pass.

Downloads rise by many floors all day long. So session packets count only as far as they may come from a
crowd, and `SESSION_FLOORS` of them count as one.
"""

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, ratio, sum_by
from ctd_worker.detect.baselines.readings import Layer
from ctd_worker.detect.evidence import Evidence
from ctd_worker.detect.measure.targets import OWN_ATTACK_SHARE
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.policy import Limits, Policy
from ctd_worker.detect.quantities import STANDARD_ERRORS, UNITS, Rates, Unit
from ctd_worker.detect.rises.alarm import KEEPS_OPEN
from ctd_worker.detect.rises.selections import SAMPLES_FOR_EACH_STRANGER
from ctd_worker.steps.keys import Indices

SESSION_FLOORS = 3.0
"""The lowest limit that any rule may set on session packets from many sources."""
TRANSFER_FLOORS = 100.0
"""The same for session packets from a few."""
NO_PAST_FLOORS = 3.0
"""So many times as much is needed of traffic that has no past."""


def above_the_usual(
    evidence: Evidence, policy: Policy, floors: Limits, victims: Mask, waiting: Mask
) -> Floats:
    """By packets, bits or connections. `victims` and `waiting` mark targets, as `find_rises` explains."""
    view, targets, cells = evidence.what, evidence.targets, evidence.what.cells
    # What has no past is allowed nothing here, since it may be a flood that was there from the start.
    allowed = view.past.mean * (policy.usual_margin * view.ticks.backlog * (view.early_share == 0))
    limits: dict[Unit, Floats] = {
        "packets": floors.packets,
        "bits": floors.bits,
        "connections": np.full(len(targets), policy.connection_floor),
    }

    def reach_half(gains: Floats, unit: Unit) -> Mask:
        return sum_by(cells.targets, gains, len(targets)) >= KEEPS_OPEN * limits[unit]

    weights = 1 - view.early_share * (1 - 1 / NO_PAST_FLOORS)
    packets, bits, connections = (
        np.maximum(cells.rates.of_unit(each) - allowed.of_unit(each), 0) * weights for each in UNITS
    )
    in_session, gained = KindColumns(cells.kinds).in_session, reach_half(packets, "packets")
    if gained.any():
        from_crowds = np.minimum(packets, _session_packets_of_crowds(evidence, policy) * weights)
        of_sessions = from_crowds / SESSION_FLOORS + packets / TRANSFER_FLOORS
        gained = reach_half(np.where(in_session, of_sessions, packets), "packets")
    gained |= reach_half(bits * ~in_session, "bits") | reach_half(connections, "connections")
    numbers = np.flatnonzero((gained | (victims & (targets.widenings == 0))) & ~waiting)
    levels = np.zeros(len(targets))

    def measure(numbers: Indices, allowed: Rates) -> None:
        own, owners = cells.of_targets(numbers)
        rates = cells.rates[own], view.past.recent[own], allowed[own]
        levels[numbers] = np.max(
            [_sure_gain(*rates, owners, unit) / limits[unit][numbers] for unit in UNITS], 0
        )

    if len(numbers):
        measure(numbers, allowed)
    if len(prefixes := np.flatnonzero((levels >= KEEPS_OPEN) & (targets.widenings > 0))):
        measure(prefixes, allowed + _no_part_of_a_carpet(evidence, allowed, waiting))
    return np.where(levels >= KEEPS_OPEN, levels, 0.0)


def _no_part_of_a_carpet(evidence: Evidence, allowed: Rates, waiting: Mask) -> Rates:
    """For each cell of a prefix, the gain of the hosts that are `waiting`, or that take much of it alone.

    A flood on one host lifts its three prefixes too, and judging those would cost more than the host does.
    """
    cells = evidence.what.cells
    now, of_hosts = cells.rates, np.arange(len(cells.wider_cells[0]))
    of_hosts = of_hosts[now.packets[of_hosts] > allowed.packets[of_hosts]]
    gains = now[of_hosts].at_least(allowed[of_hosts]) - allowed[of_hosts]
    total = Rates.zeros(len(now))
    for wider in cells.above(of_hosts)[1:]:
        alone = (now.packets[of_hosts] > OWN_ATTACK_SHARE * now.packets[wider]) & (
            now.bits[of_hosts] >= OWN_ATTACK_SHARE * now.bits[wider]
        )
        apart = alone | waiting[cells.targets[of_hosts]]
        total = total + gains[apart].summed_by(wider[apart], len(now))
    return total


def _session_packets_of_crowds(evidence: Evidence, policy: Policy) -> Floats:
    """For each cell, the most packets a second that `outside_connections` could find in it."""
    inflow = evidence.inflow
    unwanted = inflow.source_share * ~evidence.answers.wanted
    crowded = (inflow.by_host(unwanted) >= policy.source_floor)[inflow.hosts]
    of_strangers = unwanted * inflow.sampling * (SAMPLES_FOR_EACH_STRANGER / inflow.seconds)
    return evidence.what.cells.total(np.where(crowded, inflow.rates.packets, of_strangers))


def above_earlier_days(evidence: Evidence, policy: Policy, floors: Limits) -> Floats:
    """By the smoothed rate of packets that need no handshake."""
    week, step, cells, recent = (
        evidence.week,
        evidence.inflow.step,
        evidence.what.cells,
        evidence.what.past.recent,
    )
    if not week.knows_this_hour(step):
        return np.zeros(len(evidence.targets))
    load = np.maximum(
        recent.packets / floors.packets[cells.targets], recent.bits / floors.bits[cells.targets]
    )
    load *= KindColumns(cells.kinds).needs_no_handshake
    load *= 1 - cells.share(evidence.inflow, evidence.inflow.new_to_the_week)
    own, _ = cells.of_targets(np.flatnonzero(sum_by(cells.targets, load, 0) >= 1))
    if not len(own):
        return np.zeros(len(evidence.targets))
    layers = (Layer.LIGHT_SENDERS, Layer.HEAVY_SENDERS)
    light, heavy = (week.on_earlier_days(cells.keys[own], layer, step) for layer in layers)
    gained = np.maximum(1 - ratio(policy.usual_margin * (light + heavy), recent.packets[own]), 0)
    levels = sum_by(cells.targets[own], load[own] * gained, len(evidence.targets))
    return np.where(levels >= 1, levels, 0.0)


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


def above_ceilings(evidence: Evidence, policy: Policy) -> Floats:
    inflow, levels = evidence.inflow, np.zeros(len(evidence.targets))
    if policy.has_ceilings:
        ceilings = policy.ceilings(inflow.host_addresses)
        packets, bits = inflow.by_host(inflow.rates.packets), inflow.by_host(inflow.rates.bits)
        levels[: len(packets)] = np.maximum(packets / ceilings.packets, bits / ceilings.bits)
    return np.where(levels > 1, levels, 0.0)
