"""When an announced incident has an update."""

from msgspec.structs import replace

from ctd_worker.detect.events import Filter
from ctd_worker.detect.incidents.doubt import Case
from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.incidents.sighting import Sighting
from ctd_worker.detect.settings import DetectorSettings

UPDATE_SECONDS = 60.0


def is_due(updates: int, steps_since: int, settings: DetectorSettings) -> bool:
    """Updates come after 2, 4, 8... steps, and then once a minute."""
    longest_pause = max(settings.steps_in(UPDATE_SECONDS), 2)
    return bool(steps_since >= min(2 ** min(updates + 1, longest_pause), longest_pause))


def updated(
    before: Incident, incident: Incident, sighting: Sighting, case: Case, settings: DetectorSettings
) -> Incident | None:
    """The incident as its update tells it, or None if none is due. `before` is without this step.

    One comes at once if the rate has doubled, or if the doubt, the dropped share or the filters change.
    """
    due = is_due(incident.updates, sighting.step - (incident.told_step or 0), settings)
    now = incident.traffic
    has_doubled = before.has_doubled(now.packets_per_second, now.bits_per_second)
    at_once = has_doubled or bool(before.doubt) != bool(incident.doubt) or incident.paths.has_news
    if not (at_once or (sighting.attackers.fresh.any() and (due or incident.escapes_filters(sighting)))):
        return None
    # What is still growing may pass a threshold before it doubles again, so its updates start over.
    updates = 0 if has_doubled and incident.peak != before.peak else incident.updates + due
    told = replace(incident.characterised(sighting, case, settings), updates=updates)
    return told if due or at_once or _advice(told) != _advice(incident) else None


def _advice(incident: Incident) -> list[Filter]:
    """What the filters match and whether they are safe, without their shares."""
    return [replace(rule, attack_share=0.0, usual_share=0.0) for rule in incident.standing_filters]
