"""What the verdicts of a step allow the model to learn from it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.baselines.ticks import Ticks
from ctd_worker.steps.keys import Indices


@dataclass(frozen=True, slots=True)
class Lesson:
    """Each mask has a value for each stream of the step."""

    alarmed: Mask
    """Part of an attack, announced or not. It is not learned."""
    announced: Mask
    """Named in an attack that has been announced."""
    held: Mask
    """Of an announced incident's kinds, or `unjudged`. Not even the week learns it."""
    unjudged: Mask
    """It found no room, or its incident waits for its turn. Its sources become no clients either."""
    from_the_start: Mask
    """What has been learned of this traffic is the flood itself, and is forgotten."""
    accepted: Mask
    """Growth, which is normal from now on."""

    @classmethod
    def of_a_calm_step(cls, streams: int) -> Self:
        return cls(*np.zeros((6, streams), bool))

    def leave_unjudged(self, streams: Mask | Indices) -> None:
        self.unjudged[streams] = self.held[streams] = self.alarmed[streams] = True

    def usual_at_once(self, early: Mask, ticks: Ticks) -> Mask:
        """Growth, and `early` streams: long flows that began in the warm-up but were exported after it."""
        return self.accepted if ticks.warming else self.accepted | (early & ~self.alarmed)
