"""What the verdicts of a step allow the model to learn from it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.baselines.ticks import Ticks


@dataclass(frozen=True, slots=True)
class Lesson:
    """Each mask has a value for each stream of the step."""

    alarmed: Mask
    """Part of an attack, announced or not. It is not learned."""
    announced: Mask
    """Named in an attack that has been announced."""
    held: Mask
    """Of an announced incident's kinds, or of an attack that found no room. Not even the week learns it."""
    from_the_start: Mask
    """What has been learned of this traffic is the flood itself, and is forgotten."""
    accepted: Mask
    """Growth, which is normal from now on."""

    @classmethod
    def of_a_calm_step(cls, streams: int) -> Self:
        return cls(*np.zeros((5, streams), bool))

    def usual_at_once(self, early: Mask, ticks: Ticks) -> Mask:
        """Growth, and `early` streams: long flows that began in the warm-up but were exported after it."""
        return self.accepted if ticks.warming else self.accepted | (early & ~self.alarmed)
