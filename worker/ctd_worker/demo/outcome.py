"""What was reported, against what was injected."""

from collections.abc import Iterable
from ipaddress import ip_address, ip_network

from ctd_worker.demo.network import Episode
from ctd_worker.report.incidents import ReportedIncident, epoch_seconds

_GRACE_SECONDS = 5.0
"""An event is dated at the end of its step, which may be just after the attack's."""


def delay(episode: Episode, incident: ReportedIncident) -> float:
    """Seconds of event time from an episode's first moment to the incident's first event."""
    return epoch_seconds(incident.first.time) - episode.start


def incident_for(episode: Episode, incidents: Iterable[ReportedIncident]) -> ReportedIncident | None:
    """The first incident whose start names the episode's very target while it lasts."""
    for incident in incidents:
        named = incident.first.event == "start" and incident.first.victim == episode.target
        if named and 0 < delay(episode, incident) <= episode.seconds + _GRACE_SECONDS:
            return incident
    return None


def rightly_named(episode: Episode, incident: ReportedIncident) -> int:
    """How many of the listed attackers took part. No other traffic comes from an attack's network."""
    network = ip_network(episode.origin)
    return sum(ip_address(attacker) in network for attacker in incident.latest.attackers)
