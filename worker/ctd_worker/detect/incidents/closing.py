"""Ending the incidents that a change of settings closes, without waiting for their traffic to stop."""

import numpy as np
from msgspec.structs import replace

from ctd_worker.detect.events import Event
from ctd_worker.detect.expected import EXPECTED_SWING, Expectation
from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.incidents.tracker import Tracker
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import Policy, TargetPolicy
from ctd_worker.detect.quantities import NO_LIMIT, Limit
from ctd_worker.detect.rises.alarm import KEEPS_OPEN

NEARLY_ALL = 0.95
"""With this share of an attack's packets gone, the rest are taken for bystanders."""


def close_by_settings(tracker: Tracker, before: Policy, after: Policy) -> list[Event]:
    """Each `end` is dated by the last step that was judged."""
    events, step = [], tracker.to_state().last_step
    for victim, incident in list(tracker.open.items()):
        if step is not None and (cause := _cause(victim, incident, before, after)):
            events += [replace(end, ended_by=cause) for end in tracker.end(victim, step, "quiet")]
    return events


def _cause(victim: Network, incident: Incident, before: Policy, after: Policy) -> str | None:
    """As `Event.ended_by` words it."""
    protected = after.protected_parts(victim)
    if not protected:
        return "protect"
    if all(map(after.ignores_all_of, protected)):
        return "ignore"
    if any(_is_called_false(victim, incident, each) for each in after.expected.within(victim)):
        return "false_alarm"
    # Even the narrowest prefix needs more than a host.
    was, now = (policy.of_target(victim, widening=0 if victim.is_host else 1) for policy in (before, after))
    if _is_trusted(incident, after, now):
        return "trust"
    if _exceeds(_received(incident), now.ceiling) or _is_still_a_flood(incident, now):
        return None
    if _exceeds(_received(incident), was.ceiling):
        return "ceiling"
    return "floor" if _was_raised(was, now) else None


def _is_called_false(victim: Network, incident: Incident, expectation: Expectation) -> bool:
    """It is the incident that was named, or a repeat of it. One host's word does not close a carpet."""
    if expectation.local.length > victim.length:
        return False
    if incident.onset.id == expectation.traffic.incident:
        return True
    peaks, roster = incident.profile.peaks, incident.roster
    of_its_kinds = peaks.packets[np.isin(peaks.kinds, expectation.kinds)].sum()
    from_its_senders = roster.packets[expectation.senders.holds(roster.addresses) | (not expectation.senders)]
    return bool(
        NEARLY_ALL * peaks.packets.sum() <= of_its_kinds <= EXPECTED_SWING * expectation.traffic.packets
        and from_its_senders.sum() >= NEARLY_ALL * roster.packets.sum()
    )


def _is_trusted(incident: Incident, policy: Policy, limits: TargetPolicy) -> bool:
    """Most of the attack is from sources that are now trusted, and the rest would not keep it open."""
    roster = incident.roster
    trusted = policy.trusts(roster.addresses)
    if not trusted.any():
        return False
    # Attackers too light to be listed are taken to be like the lightest that is.
    unlisted = (roster.count - len(trusted)) * roster.packets.min()
    left = (roster.packets[~trusted].sum() + unlisted * (1 - trusted.mean())) / (
        roster.packets.sum() + unlisted
    )
    if _exceeds(_received(incident).times(left), limits.ceiling):
        return False
    if incident.onset.rule == "sources":
        return bool(left <= 1 - NEARLY_ALL)
    return bool(left < 1 / 2) and not _exceeds(_rise(incident).times(left), limits.floor.times(KEEPS_OPEN))


def _is_still_a_flood(incident: Incident, limits: TargetPolicy) -> bool:
    rise, unit = _rise(incident), incident.excess and incident.excess.unit
    if unit == "connections_per_second":
        return True  # No floor applies to it.
    if unit == "sources":
        return limits.set_floor is None or _exceeds(rise, limits.set_floor)
    if incident.onset.rule != "ceiling":
        return _exceeds(rise, limits.floor)
    # A ceiling also reports transfers. With no past, only what nobody asks for is known to be a rise.
    peaks = incident.profile.peaks
    kinds = KindColumns(peaks.kinds)
    flooding = kinds.needs_no_handshake if incident.onset.usual_mix else kinds.unsolicited
    return _exceeds(
        rise.times(peaks.packets[flooding].sum() / max(incident.profile.packets, 1)), limits.floor
    )


def _was_raised(was: TargetPolicy, now: TargetPolicy) -> bool:
    """A floor that is newly set is raised for a crowd, which had none to reach."""
    return _exceeds(now.floor, was.floor) or (was.set_floor or NO_LIMIT) != (now.set_floor or NO_LIMIT)


def _received(incident: Incident) -> Limit:
    """The latest step may hold only the end of a pulse, so the mix that was last told counts too."""
    traffic, mix = incident.traffic, incident.mix
    return Limit(
        max(traffic.packets_per_second, sum(each.packets_per_second for each in mix)),
        max(traffic.bits_per_second, sum(each.bits_per_second for each in mix)),
    )


def _rise(incident: Incident) -> Limit:
    received, usual = _received(incident), incident.onset.usual
    return Limit(received.packets - usual.packets_per_second, received.bits - usual.bits_per_second)


def _exceeds(rate: Limit, limit: Limit) -> bool:
    return rate.packets > limit.packets or rate.bits > limit.bits
