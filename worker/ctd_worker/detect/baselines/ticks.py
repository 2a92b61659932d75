"""A view's sense of time: steps that had traffic, the warm-up, and gaps."""

from typing import Self

from msgspec.structs import replace

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.stored import Part

_STRIDES_IN_A_GAP = 2
"""A pause of more than this many times the usual one is a gap."""
_CATCH_UP_TICKS = 2
"""For so many ticks after a gap, a collector may still be sending what it kept."""
_STRIDE_LEARNING_RATE = 0.1


class Ticks(Part, frozen=True, tag=3):
    """A tick is a step that had traffic. Baselines fade by ticks, so an outage fades nothing."""

    count: int
    """The ticks so far, the present one included."""
    step: int | None
    since_warmup: int
    """Steps; 0 during the warm-up."""
    stride: float
    """The usual number of steps from one tick to the next: more than 1 if the collector flushes rarely."""
    gap: float
    """The length of the latest gap, in strides."""
    gap_tick: int
    latest: int
    """How many ticks are being judged: more than 1 in a stretch of calm steps."""

    @classmethod
    def start(cls) -> Self:
        return cls(0, None, 0, 1.0, 1.0, 0, 1)

    def advanced(self, inflow: Inflow, settings: DetectorSettings) -> Self:
        step, count = inflow.step, self.count + inflow.steps
        elapsed = 1 if self.step is None else max(step - self.step, 1)
        since_warmup = self.since_warmup + elapsed if self.count >= settings.warmup_steps else 0
        stride = min(elapsed / inflow.steps, settings.steps_in(LONGEST_TIMEOUT_SECONDS))
        usual = self.stride + _STRIDE_LEARNING_RATE * (stride - self.stride)
        later = replace(
            self, count=count, step=step, since_warmup=since_warmup, stride=usual, latest=inflow.steps
        )
        is_gap = stride > _STRIDES_IN_A_GAP * self.stride
        return replace(later, gap=stride / self.stride, gap_tick=later.count) if is_gap else later

    @property
    def before(self) -> int:
        """The count before the ticks that are being judged."""
        return self.count - self.latest

    @property
    def between_steps(self) -> Self:
        """As it stands once the latest ticks have been learned."""
        return replace(self, latest=0)

    @property
    def warming(self) -> bool:
        return not self.since_warmup

    @property
    def backlog(self) -> float:
        """How many steps' worth of traffic this one may hold, as a collector sends what it kept in a gap."""
        return self.gap if self.count - self.gap_tick < _CATCH_UP_TICKS else 1.0

    def began_in_warmup(self, inflow: Inflow, settings: DetectorSettings) -> Mask:
        """The streams that had begun by the end of the warm-up, and so have no past to be held against."""
        early = (inflow.lasted + inflow.age >= self.since_warmup) | inflow.in_own_warmup
        return early & (settings.warmup_steps > 0)
