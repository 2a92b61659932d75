"""The bounded CTD-D decomposition that each view runs."""

from typing import Any

from ctd_worker.ctd import Bounds, DynamicCTD
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import EPSILON, LONG_MEMORY_SECONDS

OFFERED = 4
"""Fibers that an update samples by norm. As many more are those that R explains least."""

_NONZEROS_A_FIBER = 256
_CORE_UPDATES, _CORE_FIBERS = 12, 8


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
        half_life=settings.steps_in(LONG_MEMORY_SECONDS),
    )
    if stored is None:
        return DynamicCTD(samples, epsilon=epsilon, bounds=bounds, seed=settings.seed)
    return DynamicCTD.from_state(stored, bounds=bounds, seed=settings.seed)
