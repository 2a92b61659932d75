"""The R of the view `who`: known crowds of sources, a few real fibers for each busy host."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.ctd import DynamicCTD, Fibers, Projection
from ctd_worker.detect.arrays import Floats, Mask, as_rows, is_in, largest, ratio
from ctd_worker.detect.explain.factors import OFFERED
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices, among

SMALLEST_CROWD = 0.25
"""As a share of `--min-sources`. Fewer sources cannot matter to an alarm, so R is not asked about them."""
CROWD_FIT = 0.3
"""R explains at least this share of the sources that it knows of a true crowd. Chance gives up to 0.2."""
GROWN_OUT_OF_TURN = 1.2
"""A host whose sources have grown by this factor is looked at whether or not it has its turn."""
RENEWAL_SECONDS = 300.0
"""A host that has its share of R's fibers may replace one of them this often."""

_MOST_PROJECTED = 512
_FIBERS_A_HOST = 8
_NONZEROS_A_STEP = 8192


@dataclass(frozen=True, slots=True)
class Projected:
    """The hosts that were compared with R in a step."""

    hosts: Indices
    fibers: Fibers
    projection: Projection
    due: Mask
    """Which of them have their turn to enter R."""


@dataclass(frozen=True, slots=True)
class KnownCrowds:
    """What R makes of one step's sources."""

    explained: Mask
    """For each stream, whether its source is in a crowd that R knows."""
    residual: Floats
    """For each host, ‖x − RURᵀx‖² / ‖x‖²."""
    in_basis: Mask
    """For each host, whether R holds a fiber of its own."""
    large: Indices
    """The hosts whose sources are enough for a crowd, and that were looked at."""
    projected: Projected | None = None
    left_out: int = 0
    """The hosts that were too many to look at."""


def explain_crowds(
    model: DynamicCTD | None,
    inflow: Inflow,
    presence: Floats,
    suspect: Floats,
    usual: Floats,
    source_floor: float,
) -> KnownCrowds:
    """Project the hosts that have grown, that have their turn to be learned, or whose suspects R may know.

    `presence` and `suspect` weigh each stream's source. `usual` is each host's mean number of sources.
    """
    sources, least = inflow.by_host(presence), SMALLEST_CROWD * source_floor
    explained, residual = np.zeros(len(inflow), bool), np.ones(len(sources))
    in_basis, large = np.zeros(len(sources), bool), sources >= least
    if model is None or not large.any():
        return KnownCrowds(explained, residual, in_basis, large.nonzero()[0])
    labels = as_rows(inflow.host_keys)
    in_basis[large] = is_in(labels[large], _owners(model))
    # On a large network the hosts take turns, which bounds the cost of a step.
    turns = int(sources[large].sum()) // _NONZEROS_A_STEP + 1
    due = large & ((labels % turns == inflow.step % turns) | (sources > GROWN_OUT_OF_TURN * usual + least))
    hosts = np.flatnonzero(due | (in_basis & (inflow.by_host(suspect) >= least)))
    left_out = max(len(hosts) - _MOST_PROJECTED, 0)
    hosts = hosts[largest(sources[hosts], _MOST_PROJECTED)]

    places = inflow.places_of(hosts)
    first = inflow.first_of_pair[places]
    entries, entry_of_stream = places[first], first.cumsum() - 1
    fibers = Fibers(
        np.append(inflow.hosts[entries].searchsorted(hosts), len(entries)),
        as_rows(inflow.source_keys[entries]),
        np.sqrt(np.bincount(entry_of_stream, presence[places], len(entries))),
        labels[hosts, None],
    )
    known = among(fibers.rows.view(np.uint64), model.basis.rows.view(np.uint64))
    # Strangers lie wholly in the residual, so only the other entries need projecting.
    bounds = np.flatnonzero(known).searchsorted(fibers.indptr)
    familiar = Fibers(bounds, fibers.rows[known], fibers.values[known], fibers.labels)
    projection = model.basis.project(familiar)
    fitted = np.maximum(familiar.squared_norms - projection.residual_norms**2, 0.0)
    # A step holds a random part of a crowd, which no mixture of earlier steps fits source by source.
    # So the sources that R knows are judged together, by the share of them that it explains.
    is_crowd = (familiar.squared_norms >= least) & (ratio(fitted, familiar.squared_norms) >= CROWD_FIT)
    explained[places] = (known & is_crowd[fibers.owners])[entry_of_stream]
    residual[hosts] = np.maximum(1 - fitted / sources[hosts], 0.0)
    projected = Projected(hosts, fibers, projection, due[hosts])
    return KnownCrowds(explained, residual, in_basis, hosts, projected, left_out)


def learn_crowds(
    model: DynamicCTD, step: int, crowds: KnownCrowds, ordinary: Mask, settings: DetectorSettings
) -> None:
    """Run one CTD-D update, in which only `ordinary` hosts that are due another fiber may enter R."""
    projected, basis = crowds.projected, model.basis
    if projected is None or not len(projected.hosts):
        return
    basis.credit(projected.projection)
    fibers = projected.fibers
    own = fibers.labels == _owners(model)
    recent = np.abs(step - _steps_admitted(model)) < settings.steps_in(RENEWAL_SECONDS)
    has_room = (own.sum(axis=1) < _FIBERS_A_HOST) | ~(own & recent).any(axis=1)
    wanted = ordinary[projected.hosts] & projected.due & has_room
    novelty = (fibers.squared_norms * crowds.residual[projected.hosts])[wanted]
    examined = np.flatnonzero(wanted)[largest(novelty, OFFERED)]
    admitted = model.update(fibers, step=step, examine=examined, withhold=np.flatnonzero(~wanted))
    if len(admitted):
        own = fibers.labels[admitted] == _owners(model)
        oldest = own.argmax(axis=1)
        basis.evict(oldest[own.sum(axis=1) > _FIBERS_A_HOST])


def _owners(model: DynamicCTD) -> Indices:
    """The host that each fiber of R came from, which is its first label."""
    return model.basis.labels[:, 0] if len(model.basis) else np.empty(0, np.int64)


def _steps_admitted(model: DynamicCTD) -> Indices:
    """CTD-D appends the step to a fiber's labels."""
    return model.basis.labels[:, -1] if len(model.basis) else np.empty(0, np.int64)
