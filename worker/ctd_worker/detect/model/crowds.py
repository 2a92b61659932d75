"""The view `who`: R holds known crowds of sources, a few real fibers for each busy host."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.ctd import DynamicCTD, Fibers, Projection
from ctd_worker.detect.arrays import Floats, Mask, as_rows, largest, ratio
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.model.factors import OFFERED
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import CROWD_FIT, GROWN, LONGEST_TIMEOUT_SECONDS, SMALL
from ctd_worker.steps.keys import Indices, find

_MOST_PROJECTED = 512
_FIBERS_A_HOST = 8
_NONZEROS_A_STEP = 8192


@dataclass(frozen=True, slots=True)
class KnownCrowds:
    """What R makes of one step's sources."""

    explained: Mask
    """For each row, whether its source is in a crowd that R knows."""
    residual: Floats
    """For each host, ‖x − RURᵀx‖² / ‖x‖²."""
    in_basis: Mask
    """For each host, whether R holds a fiber of its own."""
    projected: Indices
    """The hosts that were projected, their fibers, and which of them have their turn to enter R."""
    fibers: Fibers | None = None
    projection: Projection | None = None
    due: Mask | bool = False


def explain_crowds(
    model: DynamicCTD,
    inflow: Inflow,
    present: Floats,
    suspect: Floats,
    usual: Floats,
    settings: DetectorSettings,
) -> KnownCrowds:
    """Project the hosts that have grown, that have their turn to be learned, or whose suspects R may know.

    `present` is each row's presence. `suspect` and `usual` are each host's weighed and usual sources.
    """
    sources, least = inflow.by_host(present), SMALL * settings.source_floor
    explained, residual, in_basis = np.zeros(len(inflow), bool), np.ones(len(sources)), sources < 0
    large = (sources >= least).nonzero()[0]
    if not len(large) or not settings.max_fibers:
        return KnownCrowds(explained, residual, in_basis, large)
    labels = as_rows(inflow.host_keys)
    in_basis[large] = np.isin(labels[large], _owners(model))
    # On a large network the hosts take turns, which bounds the cost of a step.
    turns = int(sources[large].sum()) // _NONZEROS_A_STEP + 1
    due = (sources >= least) & (
        (labels % turns == inflow.step % turns) | (sources > (1 + GROWN) * usual + least)
    )
    projected = (due | (in_basis & (suspect >= least))).nonzero()[0]
    projected = projected[largest(sources[projected], _MOST_PROJECTED)]
    rows = inflow.rows_of(projected)
    first = inflow.first_of_pair[rows]
    entries, pairs = rows[first], first.cumsum() - 1
    fibers = Fibers(
        np.append(inflow.hosts[entries].searchsorted(projected), len(entries)),
        as_rows(inflow.source_keys[entries]),
        np.sqrt(np.bincount(pairs, present[rows], len(entries))),
        labels[projected, None],
    )
    known = find(model.basis.rows.view(np.uint64), fibers.rows.view(np.uint64))[1]
    # Strangers lie wholly in the residual, so only the other entries need projecting.
    familiar = Fibers(
        known.nonzero()[0].searchsorted(fibers.indptr),
        fibers.rows[known],
        fibers.values[known],
        fibers.labels,
    )
    projection = model.basis.project(familiar)
    fitted = np.maximum(familiar.squared_norms - projection.residual_norms**2, 0.0)
    # A step holds a random part of a crowd, which no mixture of earlier steps fits source by source.
    # So the sources that R knows are judged together, by the share of them that it explains.
    is_crowd = (familiar.squared_norms >= least) & (ratio(fitted, familiar.squared_norms) >= CROWD_FIT)
    explained[rows] = (known & is_crowd[fibers.owners])[pairs]
    residual[projected] = np.maximum(1 - fitted / sources[projected], 0.0)
    return KnownCrowds(explained, residual, in_basis, projected, fibers, projection, due[projected])


def learn_crowds(
    model: DynamicCTD, step: int, crowds: KnownCrowds, ordinary: Mask, settings: DetectorSettings
) -> None:
    """Run one CTD-D update, in which only `ordinary` hosts that are due another column may enter R."""
    fibers, basis = crowds.fibers, model.basis
    if fibers is None or crowds.projection is None:
        return
    basis.credit(crowds.projection)
    own = fibers.labels == _owners(model)
    steps = basis.labels[:, -1] if len(basis) else np.empty(0, np.int64)
    recent = np.abs(step - steps) < settings.steps_in(LONGEST_TIMEOUT_SECONDS)
    wanted = (
        ordinary[crowds.projected]
        & crowds.due
        & ((own.sum(axis=1) < _FIBERS_A_HOST) | ~(own & recent).any(axis=1))
    )
    novelty = (fibers.squared_norms * crowds.residual[crowds.projected])[wanted]
    examined = wanted.nonzero()[0][largest(novelty, OFFERED)]
    admitted = model.update(fibers, step=step, examine=examined, withhold=(~wanted).nonzero()[0])
    if len(admitted):
        own = fibers.labels[admitted] == _owners(model)
        basis.evict(own.argmax(axis=1)[own.sum(axis=1) > _FIBERS_A_HOST])


def _owners(model: DynamicCTD) -> Indices:
    """The label of the host that each column of R came from."""
    return model.basis.labels[:, 0] if len(model.basis) else np.empty(0, np.int64)
