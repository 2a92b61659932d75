"""Series over any number of steps in a fixed amount of memory."""

import numpy as np
from numpy.typing import DTypeLike


class StepTable:
    """A table with a column for each step. When it is full, neighbours merge and the greater value stays."""

    def __init__(self, rows: int, limit: int, dtype: DTypeLike = np.float64) -> None:
        """`limit` is even."""
        self.values = np.zeros((rows, limit), dtype)
        self.steps_each = 1
        self.steps = 0
        """How many steps the table covers."""

    @property
    def used(self) -> np.ndarray:
        return self.values[:, : -(-self.steps // self.steps_each)]

    def record(self, position: int, values: np.ndarray) -> None:
        """Enter a value for each row, `position` steps after the first."""
        limit = self.values.shape[1]
        while position >= limit * self.steps_each:
            self.values[:, : limit // 2] = np.maximum(self.values[:, ::2], self.values[:, 1::2])
            self.values[:, limit // 2 :] = 0
            self.steps_each *= 2
        column = self.values[:, position // self.steps_each]
        np.maximum(column, values, out=column)
        self.steps = max(self.steps, position + 1)
