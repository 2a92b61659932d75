"""What an open incident shows of itself between steps. No verdict depends on it."""

from collections.abc import Sequence

from ctd_worker.detect.incidents.incident import DREGS, Incident
from ctd_worker.detect.incidents.sighting import NO_TRAFFIC
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.networks import Network
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import OpenIncident
from ctd_worker.steps.slab import Slab

_GRACE_SECONDS = 10.0
"""Records may come this much later than they are due, and thin sampling may miss an attack for as long."""


def has_stopped(
    victim: Network, incident: Incident, step: int, waiting: Sequence[Slab], settings: DetectorSettings
) -> bool:
    """Whether the attack's next records are overdue at `step`. The `waiting` steps are not judged yet."""
    between_records = min(incident.lasted, settings.steps_in(LONGEST_TIMEOUT_SECONDS))
    lately = step - between_records - settings.steps_in(_GRACE_SECONDS)
    if incident.last_step >= lately:
        return False
    # The steps of a steady attack are put off too, so the victim's packets in them must tell.
    usual = incident.onset.usual.packets_per_second
    least = (usual + DREGS * (incident.traffic.packets_per_second - usual)) * settings.step
    recent = (slab for slab in reversed(waiting) if slab.step >= lately)
    return not any(slab.packets[victim.contains(slab.dst)].sum() > least for slab in recent)


def status_of(incident: Incident, *, stopped: bool) -> OpenIncident:
    now = NO_TRAFFIC if stopped else incident.traffic
    return OpenIncident(
        incident.onset.victim,
        incident.vector.kind,
        now.packets_per_second,
        now.bits_per_second,
        now.sources,
        doubtful=bool(incident.doubt),
        peak_packets_per_second=incident.peak.packets_per_second,
        peak_bits_per_second=incident.peak.bits_per_second,
        dropped_share=None if stopped else incident.paths.dropped_share,
    )
