"""All traffic over a whole file, with long gaps cut out."""

import numpy as np
from numpy.typing import NDArray

from ctd_worker.report.step_table import StepTable

_COLUMNS = 900
_LONGEST_GAP_SECONDS = 600.0
_LONGEST_GAP_STEPS = 10


class Timeline:
    """A position counts steps from the first, a cut gap or a jump back in time as one."""

    def __init__(self, step_seconds: float) -> None:
        self._longest_gap = max(_LONGEST_GAP_STEPS, _LONGEST_GAP_SECONDS / step_seconds)
        self._columns = StepTable(5, _COLUMNS)
        self.position = -1
        self.first_step = 0
        self.last_step = 0
        self.cuts = 0

    def add(self, step: int, totals: NDArray[np.float64]) -> None:
        """`totals` are the step's packets, bits and pairs."""
        if self.position < 0:
            self.first_step, self.last_step = step, step - 1
        cut = not 0 < step - self.last_step <= self._longest_gap
        self.position += 1 if cut else step - self.last_step
        self.last_step = step
        self.cuts += cut
        # Steps count from 1, so that 0 marks a column without any.
        self._columns.record(self.position, np.array([*totals, cut, step + 1]))

    @property
    def steps_each(self) -> int:
        return self._columns.steps_each

    @property
    def totals(self) -> NDArray[np.float64]:
        """Shape (3, columns): the busiest step of each."""
        return self._columns.used[:3]

    @property
    def cut_columns(self) -> NDArray[np.intp]:
        return np.flatnonzero(self._columns.used[3])

    @property
    def column_steps(self) -> NDArray[np.float64]:
        """The step at which each column begins, to within a column."""
        latest = self._columns.used[4]
        columns = np.arange(len(latest))
        filled = np.maximum.accumulate(np.where(latest > 0, columns, 0))
        return np.asarray(latest[filled] + (columns - filled - 1) * self.steps_each)
