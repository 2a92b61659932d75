"""Which outgoing incidents a change of settings closes, without waiting for their traffic to stop."""

from ctd_worker.detect.networks import Network
from ctd_worker.detect.outbound.incident import OutgoingIncident
from ctd_worker.detect.policy import Policy


def closed_by(incident: OutgoingIncident, before: Policy, after: Policy) -> str | None:
    """As `Event.ended_by` words it, or None if the incident stays open."""
    sender, victim = Network.parse(incident.sender), Network.parse(incident.victim)
    if not after.settings.outbound:
        return "outbound"
    if not after.protected_parts(sender) or after.protected_parts(victim) == [victim]:
        return "protect"
    if after.ignores_all_of(sender) or after.ignores_all_of(victim):
        return "ignore"
    if any(after.exempts(each.address, each.length).all() for each in (sender, victim)):
        return "trust"
    if any(each.incident == incident.id for each in after.settings.expected):
        return "false_alarm"
    return "floor" if _is_under_a_raised_floor(incident, sender, before, after) else None


def _is_under_a_raised_floor(
    incident: OutgoingIncident, sender: Network, before: Policy, after: Policy
) -> bool:
    was, now = (policy.of_target(sender, widening=0).floor for policy in (before, after))
    peak = incident.profile.peaks.as_mix().by_kind
    was_raised = now.packets > was.packets or now.bits > was.bits
    return was_raised and bool(peak.packets.sum() < now.packets and peak.bits.sum() < now.bits)
