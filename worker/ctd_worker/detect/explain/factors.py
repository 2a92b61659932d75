"""The bounded CTD-D decomposition that each view runs."""

from typing import Any

from ctd_worker.ctd import Bounds, DynamicCTD
from ctd_worker.detect.baselines.table import StoredTable
from ctd_worker.detect.baselines.ticks import Ticks
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.stored import Part

EPSILON = 0.3
"""R explains a fiber if it leaves at most this share of its norm. The noise of sampling is below it."""
OFFERED = 4
"""Fibers that an update samples by norm. As many more are those that R explains least."""
FIBER_HALF_LIFE_SECONDS = 6 * 3600.0
"""How long the use of a fiber protects it from eviction: long enough to outlast a night."""

_NONZEROS_A_FIBER = 256
_CORE_UPDATES, _CORE_FIBERS = 12, 8


class StoredView(Part, frozen=True, tag=2):
    ticks: Ticks
    usual: StoredTable
    model: dict[str, Any] | None
    """As `DynamicCTD.to_state` gives it; None for a view that has yet to start."""


def open_model(
    stored: dict[str, Any] | None,
    settings: DetectorSettings,
    max_fibers: int,
    samples: int = OFFERED,
    epsilon: float = EPSILON,
) -> DynamicCTD:
    """A new model if `stored` is None."""
    bounds = Bounds(
        max_fibers=max_fibers,
        max_nonzeros=max(max_fibers, 1) * _NONZEROS_A_FIBER,
        window=_CORE_UPDATES,
        core_fibers=_CORE_FIBERS,
        half_life=settings.steps_in(FIBER_HALF_LIFE_SECONDS),
    )
    if stored is None:
        return DynamicCTD(samples, epsilon=epsilon, bounds=bounds, seed=settings.seed)
    return DynamicCTD.from_state(stored, bounds=bounds, seed=settings.seed)
