"""Which steps must not be put off, because they may show that a rule has begun or ceased to work."""

from collections.abc import Mapping

from ctd_worker.detect.incidents.incident import Incident
from ctd_worker.detect.networks import Network
from ctd_worker.flows.records import DROPPED
from ctd_worker.steps import rows as layout
from ctd_worker.steps.slab import Slab


def may_bring_drops(slab: Slab, incidents: Mapping[Network, Incident]) -> bool:
    """Whether packets to any victim were dropped in its latest step, or may have been in this one."""
    if not incidents:
        return False
    if any(incident.paths.dropped_share for incident in incidents.values()):
        return True
    dropped = layout.unpack_path(*layout.path_words(slab.rows)).forwarding == DROPPED
    if DROPPED in layout.unpack_path(slab.branches.first_words, slab.branches.second_words).forwarding:
        dropped |= layout.are_split(slab.rows)
    destinations = slab.dst[dropped]
    return bool(len(destinations)) and any(victim.contains(destinations).any() for victim in incidents)
