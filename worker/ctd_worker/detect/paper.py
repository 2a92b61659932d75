"""The rule of the CTD paper's section 5, run online."""

import numpy as np

from ctd_worker.ctd import DynamicCTD, Fibers
from ctd_worker.detect.arrays import State
from ctd_worker.detect.crowds import as_rows, model_bounds
from ctd_worker.detect.events import Event
from ctd_worker.detect.incident import NO_TRAFFIC, Facts, Sighting, as_traffic
from ctd_worker.detect.incidents import Incidents
from ctd_worker.detect.networks import Network
from ctd_worker.detect.pairs import Pairs, Scope
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import FactorSizes, Status, View
from ctd_worker.steps.slab import Slab

_SAMPLES = 10
_EPSILON = 0.15
_MOST_DESTINATIONS = 20_000


class PaperDetector:
    """A destination's first fiber in R is an attack if its norm is above the mean of all such fibers so far.

    Fibers hold raw packet counts, and every source in one is named. There is no warm-up and no baseline.
    """

    def __init__(self, settings: DetectorSettings, state: State | None = None) -> None:
        self._settings = settings
        self.view_seconds: dict[View, float] = {}
        self._scope = Scope(settings)
        self._incidents = Incidents(settings, state and state["incidents"])
        bounds = model_bounds(settings)
        self._model = (
            DynamicCTD.from_state(state["model"], bounds=bounds, seed=settings.seed)
            if state
            else DynamicCTD(_SAMPLES, epsilon=_EPSILON, bounds=bounds, seed=settings.seed)
        )
        self._represented: dict[int, None] = dict.fromkeys(state["represented"].tolist() if state else ())
        """The destinations that have had a fiber in R, least recently admitted first."""
        self._first_fibers: int = state["first_fibers"] if state else 0
        self._norm_sum: float = state["norm_sum"] if state else 0.0
        self._unexplained: float = state["unexplained"] if state else 0.0

    def update(self, slab: Slab) -> list[Event]:
        events = self._incidents.begin_step(slab.step)
        pairs = Pairs(slab, self._scope, self._settings.step)
        rows = (pairs.amounts[0] > 0).nonzero()[0]
        labels = as_rows(pairs.host_keys)
        fibers = Fibers(
            rows.searchsorted(pairs.bounds),
            as_rows(pairs.source_keys[rows]),
            pairs.amounts[0, rows],
            labels[:, None],
        )
        before = self._model.basis.project(fibers.take(fibers.heaviest(_SAMPLES)))
        heaviest = fibers.squared_norms[fibers.heaviest(_SAMPLES)].sum()
        self._unexplained = min(float((before.residual_norms**2).sum() / max(heaviest, 1e-12)), 1.0)

        admitted = self._model.update(fibers, step=slab.step).tolist()
        firsts = [host for host in admitted if self._represent(int(labels[host]))]
        norms = np.sqrt(fibers.squared_norms[firsts])
        self._first_fibers += len(firsts)
        self._norm_sum += float(norms.sum())
        for host, norm in zip(firsts, norms, strict=True):
            if norm > self._norm_sum / self._first_fibers:
                events += self._report(pairs, host)
        return events + self._incidents.expire(slab.step)

    def end_incidents(self) -> list[Event]:
        return self._incidents.expire(None)

    def to_state(self) -> State:
        return {
            "model": self._model.to_state(),
            "incidents": self._incidents.to_state(),
            "represented": np.array(list(self._represented), np.int64),
            "first_fibers": self._first_fibers,
            "norm_sum": self._norm_sum,
            "unexplained": self._unexplained,
        }

    def status(self) -> Status:
        return Status(
            {"who": FactorSizes.of(self._model)}, self._unexplained, 0.0, self._incidents.announced()
        )

    def _represent(self, label: int) -> bool:
        """Note that a destination has a fiber in R, and tell whether it is its first."""
        first = label not in self._represented
        self._represented.pop(label, None)
        self._represented[label] = None
        if len(self._represented) > _MOST_DESTINATIONS:
            del self._represented[next(iter(self._represented))]
        return first

    def _report(self, pairs: Pairs, host: int) -> list[Event]:
        victim, rows = Network.host(pairs.host_addresses[host]), pairs.rows_of(np.array([host]))
        amounts = np.array([pairs.scale[rows].sum(), *pairs.amounts[2:, rows].sum(axis=1)])
        sighting = Sighting(pairs, rows, rows, as_traffic(amounts, pairs.step_seconds), self._unexplained)
        displaced = None if victim in self._incidents.open else self._incidents.make_room(sighting)
        if displaced is None:
            return []
        self._incidents.add(victim, Facts(str(victim), "paper", NO_TRAFFIC, pairs.step))
        return displaced + self._incidents.observe(victim, sighting, confirmed=True)
