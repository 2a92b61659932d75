"""CTD-D, the paper's Algorithm 2."""

import json
from copy import deepcopy
from typing import Any, Self

import numpy as np

from ctd_worker.ctd.arguments import positions_among, reading_state, whole_number
from ctd_worker.ctd.arrays import Ints, Positions, Sparse, State
from ctd_worker.ctd.basis import DEFAULT_EPSILON, Basis
from ctd_worker.ctd.bounds import UNBOUNDED, Bounds
from ctd_worker.ctd.core import Core, CoreBlock
from ctd_worker.ctd.decomposition import Decomposition
from ctd_worker.ctd.fibers import Fibers, as_tensor
from ctd_worker.ctd.sampling import sample_distinct


class DynamicCTD:
    """The decomposition of a tensor that grows by one slab a step along its last mode.

    An update's cost does not depend on the length of the history. Without `bounds`, R and C grow
    for as long as the stream brings anything new. A fiber that enters R late knows the earlier steps
    only as R then described them, so it does not lower their error.
    """

    def __init__(
        self,
        samples: int,
        mode: int | None = None,
        epsilon: float = DEFAULT_EPSILON,
        bounds: Bounds = UNBOUNDED,
        seed: int = 0,
        start: Decomposition | None = None,
    ) -> None:
        """Draw `samples` fibers a step along `mode`: by default that of `start`, or else 0.

        `start` is a decomposition of the history, whose last mode is time.
        """
        self._samples = whole_number("samples", samples)
        self._seed = whole_number("seed", seed)
        self._mode = 0 if mode is None else whole_number("mode", mode)
        self._rng = np.random.default_rng(self._seed)
        self._next_step = 0
        self._slab_shape: list[int] = []
        self.basis = Basis(epsilon, bounds)
        """R and U. The last of a column's labels is its step."""
        self._core = Core(bounds.window)
        if start is not None:
            if not isinstance(start, Decomposition):
                raise ValueError(f"start must be a Decomposition, not {type(start).__name__}")
            if start.mode == len(start.shape) - 1:
                raise ValueError("start was decomposed along its last mode, which must be time")
            if mode not in (None, start.mode):
                raise ValueError(f"mode is {mode}, but start was decomposed along mode {start.mode}")
            self._mode = start.mode
            *self._slab_shape, self._next_step = start.shape
            self.basis = Basis.from_state(start._basis.to_state(), epsilon=epsilon, bounds=bounds)
            self._core.append(
                CoreBlock(start._core, start._basis.ids, np.empty((0, 0)), np.empty(0, np.int64))
            )

    @property
    def nonzeros(self) -> dict[str, int]:
        """The non-zeros stored for "R", "U" and "C"."""
        return {**self.basis.nonzeros, "C": self._core.nonzeros}

    @property
    def nbytes(self) -> dict[str, int]:
        return {**self.basis.nbytes, "C": self._core.nbytes}

    def update(
        self,
        slab: Fibers | Sparse,
        *,
        step: int | None = None,
        examine: Positions = (),
        withhold: Positions = (),
    ) -> Ints:
        """Take in one step: an array without the time mode, or its fibers. It may be empty or grow.

        `step` is its index in time, by default the one after the last. `examine` are offered to R
        ahead of the sampled fibers, and `withhold` never. Both are positions among the slab's fibers,
        as is the result: the fibers that are now the last columns of R.
        """
        fibers, shape = self._unfold(slab)
        step = self._next_step if step is None else whole_number("step", step, None)
        chosen = self._choose(fibers, examine, withhold)
        labels = np.column_stack([fibers.labels, np.full(len(fibers), step, np.int64)])
        fibers = Fibers(fibers.indptr, fibers.rows, fibers.values, labels)

        earlier_ids = self.basis.ids
        offer = self.basis.offer(fibers.take(chosen))
        bounds = self.basis.bounds
        if bounds.window != 0:
            if bounds.core_fibers is not None and len(fibers) > bounds.core_fibers:
                fibers = fibers.take(fibers.heaviest(bounds.core_fibers))
            self._core.append(
                CoreBlock(self.basis.products(fibers), self.basis.ids, offer.coefficients, earlier_ids)
            )
        self._slab_shape = shape
        self._next_step = step + 1
        return chosen[offer.admitted]

    def decomposition(self) -> Decomposition:
        """The factors as they stand. This assembles C, at a cost that grows with the window."""
        slab_shape = self._slab_shape or [0, 0]
        core = self._core.read(self.basis.ids, len(slab_shape))
        steps = int(core.labels[:, -1].max(initial=self._next_step - 1)) + 1
        return Decomposition(deepcopy(self.basis), core, (*slab_shape, steps), self._mode)

    def _unfold(self, slab: Fibers | Sparse) -> tuple[Fibers, list[int]]:
        """The slab's fibers, and the least shape that holds this slab and all before it."""
        if isinstance(slab, Fibers):
            if self._mode > slab.labels.shape[1]:
                raise ValueError(f"mode is {self._mode}, but this slab has {slab.labels.shape[1] + 1} modes")
            shape = [last + 1 for last in slab.labels.max(axis=0, initial=-1).tolist()]
            shape.insert(self._mode, int(slab.rows.max(initial=-1)) + 1)
            shape = [min(size, 2**63 - 1) for size in shape]
        else:
            tensor = as_tensor(slab)
            slab, shape = Fibers.unfold(tensor, self._mode), list(tensor.shape)
        if self._slab_shape and len(shape) != len(self._slab_shape):
            raise ValueError(f"this slab has {len(shape)} modes, the earlier ones {len(self._slab_shape)}")
        return slab, list(map(max, shape, self._slab_shape or shape))

    def _choose(self, fibers: Fibers, examine: Positions, withhold: Positions) -> Ints:
        weights = fibers.squared_norms.copy()
        weights[positions_among("withhold", withhold, len(fibers))] = 0.0
        wanted = positions_among("examine", examine, len(fibers), from_end=False)
        chosen = wanted[weights[wanted] > 0].tolist()
        chosen += sample_distinct(weights, self._samples, self._rng)
        return np.array(list(dict.fromkeys(chosen)), np.int64)

    def to_state(self) -> State:
        """Everything that `from_state` needs, as dicts, lists, numbers and numpy arrays."""
        return {
            "arguments": {"samples": self._samples, "mode": self._mode, "seed": self._seed},
            "rng": json.dumps(self._rng.bit_generator.state),  # its integers have 128 bits
            "next_step": self._next_step,
            "slab_shape": self._slab_shape,
            "basis": self.basis.to_state(),
            "core": self._core.to_state(),
        }

    @classmethod
    def from_state(cls, state: State, **changes: Any) -> Self:
        """A model that goes on bit for bit. `changes` may replace samples, seed, epsilon and bounds."""
        of_basis = {name: changes.pop(name) for name in ("epsilon", "bounds") if name in changes}
        with reading_state():
            basis = Basis.from_state(state["basis"], **of_basis)
            model = cls(**{**state["arguments"], **changes}, bounds=basis.bounds)
            model.basis = basis
            if model._seed == state["arguments"]["seed"]:
                model._rng.bit_generator.state = json.loads(state["rng"])
            model._next_step = state["next_step"]
            model._slab_shape = list(state["slab_shape"])
            model._core.restore(state["core"])
        return model
