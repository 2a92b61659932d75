"""What a basis explains of some fibers, and what it leaves."""

from functools import cached_property

import numpy as np

from ctd_worker.ctd.arrays import Floats
from ctd_worker.ctd.fibers import Fibers
from ctd_worker.ctd.inverse import GramInverse
from ctd_worker.ctd.matrix import RowMatrix


class Projection:
    """n fibers projected onto the k columns of R. Later changes to the basis do not affect it.

    Made by `Basis.project`. It holds n × k numbers, however many rows there are.
    """

    def __init__(self, fibers: Fibers, matrix: RowMatrix, inverse: GramInverse) -> None:
        self._fibers = fibers
        self._matrix = matrix
        products = matrix.products(fibers)
        self.products: Floats = products.to_dense(matrix.width)
        """(n, k): Rᵀx."""
        self.coefficients: Floats = np.zeros(self.products.shape)
        """(n, k): URᵀx, the mixture of R's columns that comes nearest to x."""
        if len(products.values):
            overlapping = products.lengths > 0
            self.coefficients[overlapping] = inverse.solve(self.products[overlapping])

    @cached_property
    def residual_norms(self) -> Floats:
        """(n,): ‖x − RURᵀx‖ over all rows, not only those of x.

        It is the root of a difference of squares, so below about 10⁻⁸‖x‖ it is rounding and may read 0.
        Nearly dependent columns of R raise that level.
        """
        return np.sqrt(np.maximum(self._squared_residuals, 0.0))

    @property
    def _squared_residuals(self) -> Floats:
        explained: Floats = np.vecdot(self.products, self.coefficients)
        return self._fibers.squared_norms - explained

    @cached_property
    def fitted(self) -> Floats:
        """RURᵀx at each fiber's own entries, in the order of `Fibers.values`."""
        return self._matrix.combine_on(self._fibers, self.coefficients)
