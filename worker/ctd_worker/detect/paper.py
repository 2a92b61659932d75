"""The rule of the CTD paper's section 5, run online."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.bounds import Shortfall
from ctd_worker.ctd import Fibers
from ctd_worker.detect.arrays import as_rows, sum_by
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.events import Event
from ctd_worker.detect.explain.factors import open_model
from ctd_worker.detect.incidents.closing import close_by_settings
from ctd_worker.detect.incidents.incident import Incident, Onset, incident_id
from ctd_worker.detect.incidents.sighting import NO_TRAFFIC, Sighting
from ctd_worker.detect.incidents.tracker import StoredIncidents, Tracker
from ctd_worker.detect.measure.inflow import Inflow, read_inflow
from ctd_worker.detect.measure.long_flows import LongFlows
from ctd_worker.detect.measure.paths import NO_PATHS
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import Clock, FactorSizes, Status, View
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

_SAMPLES = 10
_EPSILON = 0.15
_MOST_DESTINATIONS = 20_000


class StoredPaper(Part, frozen=True, tag=3):
    model: dict[str, Any] | None
    incidents: StoredIncidents | None
    represented: NDArray[np.int64]
    """The destinations that have had a fiber in R, least recently admitted first."""
    first_fibers: int
    norm_sum: float
    unexplained: float


class PaperDetector:
    """A destination's first fiber in R is an attack if its norm is above the mean of all such fibers so far.

    Fibers hold raw packet counts, and every source in one is named. There is no warm-up and no baseline.
    """

    def __init__(self, settings: DetectorSettings, stored: StoredPaper | None, clock: Clock) -> None:
        stored = stored or StoredPaper(None, None, np.empty(0, np.int64), 0, 0.0, 0.0)
        self._settings, self._clock = settings, clock
        self._incidents = Tracker(settings, stored.incidents)
        self._model = open_model(stored.model, settings, settings.max_fibers, _SAMPLES, _EPSILON)
        self._represented = dict.fromkeys(stored.represented.tolist())
        self._first_fibers, self._norm_sum = stored.first_fibers, stored.norm_sum
        self._unexplained = stored.unexplained
        self.view_seconds: dict[View, float] = {}

    def update(self, slab: Slab, policy: Policy) -> list[Event]:
        began, events = self._clock(), self._incidents.begin_step(slab.step)
        flowing, _ = LongFlows.none().beside([slab], self._settings, Shortfall())
        inflow = read_inflow([slab], flowing, policy, self._settings.step, NO_PATHS.with_slabs([slab]))
        packets = sum_by(
            inflow.first_of_pair.cumsum() - 1, inflow.amounts.record_packets, int(inflow.first_of_pair.sum())
        )
        rows, labels = inflow.first_of_pair.nonzero()[0][packets > 0], as_rows(inflow.host_keys)
        fibers = Fibers(
            rows.searchsorted(inflow.host_bounds),
            as_rows(inflow.source_keys[rows]),
            packets[packets > 0],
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
                events += self._report(inflow, host)
        self.view_seconds = {"who": self._clock() - began}
        return events + self._incidents.end_step(slab.step)

    def catch_up(self, policy: Policy) -> list[Event]:
        """It puts off no step."""
        return []

    def change_policy(self, before: Policy, after: Policy) -> list[Event]:
        return close_by_settings(self._incidents, before, after)

    def end_incidents(self) -> list[Event]:
        return self._incidents.expire(None)

    def to_state(self) -> StoredPaper:
        parts = self._model.to_state(), self._incidents.to_state(), np.fromiter(self._represented, np.int64)
        return StoredPaper(*parts, self._first_fibers, self._norm_sum, self._unexplained)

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

    def _report(self, inflow: Inflow, host: int) -> list[Event]:
        victim = Network.host(inflow.host_addresses[host])
        streams = Streams(inflow, inflow.places_of(np.array([host])))
        sighting = Sighting(
            received=streams,
            attackers=streams,
            regular=np.zeros(len(streams), bool),
            unwatched=Streams(inflow, inflow.unwatched_places_of(np.array([host]))),
            victim=victim,
            known_mix=False,
            unexplained=self._unexplained,
            excess=None,
        )
        onset = Onset(
            incident_id(str(victim), inflow.step), str(victim), "paper", inflow.step, 0, NO_TRAFFIC, None
        )
        if victim not in self._incidents.open:
            self._incidents.admit(victim, Incident.begin(onset, Peaks.none(), []), sighting)
        return self._incidents.observe(victim, sighting, 0.0, beyond_limits=True)
