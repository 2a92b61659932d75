"""The basis of attack fibers, which tells when a set of attackers comes back."""

from typing import Any

import numpy as np

from ctd_worker.ctd import Basis, Bounds, Fibers
from ctd_worker.detect.arrays import as_rows
from ctd_worker.detect.events import Resemblance
from ctd_worker.steps.keys import Keys
from ctd_worker.stored import Part

LEAST_SIMILARITY = 0.3
"""An earlier incident is named if this share of the attackers took part in it."""
LEAST_COMPARED = 10
"""The share is taken of at least so many attackers, so that one in common makes no likeness."""

_ATTACKS = 64
_FIBER_SIZE = 1024
_EPSILON = 0.05
"""An attack that differs by less from those in the basis adds nothing to it."""
_EVERY_ROW = 2**63 - 1


class StoredRecurrence(Part, frozen=True, tag=2):
    basis: dict[str, Any]
    incidents: list[dict[str, Any]]
    """For each column: the incident's id and victim, and the column's serial number."""


class Recurrence:
    """A column is an attack's smallest source keys, so any two attacks are sampled alike."""

    def __init__(self, stored: StoredRecurrence | None) -> None:
        self._basis = Basis.from_state(stored.basis) if stored else Basis(_EPSILON, Bounds())
        self._incidents = list(stored.incidents) if stored else []

    def resemblance(self, sample: Keys) -> Resemblance | None:
        """The attack that most of these attackers (ascending keys) took part in; the latest among equals."""
        if not len(self._basis) or not len(sample):
            return None
        fiber = _fiber(sample, _EVERY_ROW)
        [shared] = self._basis.project(fiber).products
        [complete_up_to] = self._basis.labels.T
        comparable = fiber.rows.searchsorted(complete_up_to, "right")
        similarity = shared / np.maximum(comparable, min(len(sample), LEAST_COMPARED))
        best = len(similarity) - 1 - int(similarity[::-1].argmax())
        if similarity[best] < LEAST_SIMILARITY:
            return None
        earlier = self._incidents[best]
        return Resemblance(earlier["id"], earlier["victim"], round(float(similarity[best]), 3))

    def remember(self, incident: str, victim: str, sample: Keys) -> None:
        """Put an incident's attackers in the basis, in place of what it held for that incident."""
        self._basis.evict([place for place, each in enumerate(self._incidents) if each["id"] == incident])
        if len(sample):
            last = int(as_rows(sample)[_FIBER_SIZE - 1]) if len(sample) > _FIBER_SIZE else _EVERY_ROW
            if len(self._basis.offer(_fiber(sample[:_FIBER_SIZE], last)).admitted):
                self._incidents.append({"id": incident, "victim": victim, "serial": int(self._basis.ids[-1])})
        self._basis.evict(np.arange(len(self._basis) - _ATTACKS))
        serials = set(self._basis.ids.tolist())
        self._incidents = [each for each in self._incidents if each["serial"] in serials]

    def to_state(self) -> StoredRecurrence:
        return StoredRecurrence(self._basis.to_state(), list(self._incidents))


def _fiber(sample: Keys, last_row: int) -> Fibers:
    """A fiber of ones, labelled with the row up to which it is complete."""
    return Fibers(np.array([0, len(sample)]), as_rows(sample), np.ones(len(sample)), np.array([[last_row]]))
