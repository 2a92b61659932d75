"""A view's sense of time: steps that had traffic, the warm-up, and gaps."""

from typing import Self

from msgspec.structs import replace

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import LONGEST_TIMEOUT_SECONDS
from ctd_worker.steps.keys import Indices
from ctd_worker.stored import Part

_CATCH_UP_TICKS = 2
_STRIDE_RATE = 0.1


class Ticks(Part, frozen=True, tag=2):
    count: int
    """The steps that have had traffic, the present one included. An outage fades nothing."""
    step: int | None
    since_warmup: int
    """Steps; 0 during the warm-up."""
    stride: float
    """The usual distance between steps with traffic: more than 1 if the collector flushes rarely."""
    gap: float
    gap_tick: int

    @classmethod
    def start(cls) -> Self:
        return cls(0, None, 0, 1.0, 1.0, 0)

    def advanced(self, step: int, settings: DetectorSettings) -> Self:
        stride = 1 if self.step is None else max(step - self.step, 1)
        since_warmup = self.since_warmup + stride if self.count >= settings.warmup_steps else 0
        stride = min(stride, settings.steps_in(LONGEST_TIMEOUT_SECONDS))
        usual = self.stride + _STRIDE_RATE * (stride - self.stride)
        later = replace(self, count=self.count + 1, step=step, since_warmup=since_warmup, stride=usual)
        is_gap = stride > 2 * self.stride
        return replace(later, gap=stride / self.stride, gap_tick=later.count) if is_gap else later

    @property
    def warming(self) -> bool:
        return not self.since_warmup

    @property
    def backlog(self) -> float:
        """How many steps' worth of traffic this one may hold, as a collector sends what it kept in a gap."""
        return self.gap if self.count - self.gap_tick < _CATCH_UP_TICKS else 1.0

    def began_in_warmup(self, age: Indices, settings: DetectorSettings) -> Mask:
        """Which flows, having begun `age` steps ago, had begun by the end of the warm-up."""
        return (age >= self.since_warmup) & (settings.warmup_steps > 0)
