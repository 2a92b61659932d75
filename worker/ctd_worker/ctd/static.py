"""CTD-S, the paper's Algorithm 1."""

import numpy as np

from ctd_worker.ctd.arguments import whole_number
from ctd_worker.ctd.arrays import Sparse
from ctd_worker.ctd.basis import DEFAULT_EPSILON, Basis
from ctd_worker.ctd.decomposition import Decomposition
from ctd_worker.ctd.fibers import Fibers, as_tensor
from ctd_worker.ctd.sampling import sample_distinct


def ctd_s(
    tensor: Sparse, samples: int, mode: int = 0, epsilon: float = DEFAULT_EPSILON, seed: int = 0
) -> Decomposition:
    """Decompose a sparse or dense array of any order along `mode`, which counts from 0.

    `samples` fibers are drawn with replacement, in proportion to their squared norms. R keeps those
    whose residual against the ones before exceeds `epsilon` times their norm.
    """
    samples, mode = whole_number("samples", samples, 1), whole_number("mode", mode)
    rng = np.random.default_rng(whole_number("seed", seed))
    basis = Basis(epsilon)
    tensor = as_tensor(tensor)
    fibers = Fibers.unfold(tensor, mode)
    basis.offer(fibers.take(sample_distinct(fibers.squared_norms, samples, rng)))
    return Decomposition(basis, basis.products(fibers), tensor.shape, mode)
