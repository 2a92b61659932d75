"""Giving open incidents other ids, or forgetting them, in a detector's state."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from ctd_worker.detect.factory import StoredBothWays
from ctd_worker.detect.incidents.incident import Incident

NewIds = Mapping[str, str | None]
"""By an incident's id, the one under which it counts as announced. None forgets it without an `end`."""


def open_incidents(state: Any) -> list[Incident]:
    """The incoming ones, in what `Detector.to_state` gives."""
    incoming = state.incoming if isinstance(state, StoredBothWays) else state
    return list(incoming.incidents.open)


def with_new_ids(state: Any, ids: NewIds) -> Any:
    """An attack whose incident is forgotten opens another, if it goes on."""
    if isinstance(state, StoredBothWays):
        return replace(state, incoming=with_new_ids(state.incoming, ids))
    kept = []
    for incident in open_incidents(state):
        if incident.onset.id not in ids:
            kept.append(incident)
        elif new := ids[incident.onset.id]:
            told_step = incident.told_step if incident.announced else incident.last_step
            kept.append(replace(incident, onset=replace(incident.onset, id=new), told_step=told_step))
    return replace(state, incidents=replace(state.incidents, open=kept))
