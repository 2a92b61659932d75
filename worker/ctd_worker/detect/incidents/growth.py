"""When a long incident is accepted as normal. Nothing else is ever learned from traffic under alarm."""

from ctd_worker.detect.incidents.incident import Incident

GROWTH_SECONDS = 24 * 3600.0
"""Floods of several hours are common, so nothing shorter than a day shows that traffic has come to stay."""


def is_growth(incident: Incident, step_seconds: float) -> bool:
    """It has shown no sign of attack for a whole day. What goes on showing one never becomes normal."""
    lasted = incident.last_step - (incident.last_step if incident.sign_step is None else incident.sign_step)
    return lasted * step_seconds >= GROWTH_SECONDS
