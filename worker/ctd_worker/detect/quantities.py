"""Named values with their units: one at a time for the rules, and in columns where there are many.

All amounts of traffic are scaled up for sampling.
"""

from typing import Any, ClassVar, Literal, NamedTuple, Self, get_args

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, share_of, sum_by
from ctd_worker.steps.keys import Indices

Unit = Literal["packets", "bits", "connections"]
UNITS: tuple[Unit, ...] = get_args(Unit)

STANDARD_ERRORS = 3.0
"""So many are taken off a sampled measurement, so that luck in sampling is not taken for an attack."""


class Rate(NamedTuple):
    """Traffic a second."""

    packets: float
    bits: float
    connections: float
    """TCP connections opened."""
    variance: float
    """The variance that sampling leaves in `packets`; 0 for unsampled records."""

    def of(self, unit: Unit) -> float:
        amount: float = getattr(self, unit)
        return amount

    def variance_of(self, unit: Unit) -> float:
        for_each_packet = share_of(self.of(unit), self.packets)
        # Only some of the samples open a connection, so the error in connections is that of a count.
        return self.variance * (for_each_packet if unit == "connections" else for_each_packet**2)

    def times(self, factor: float) -> "Rate":
        return Rate(*(amount * factor for amount in self))

    def plus(self, other: "Rate") -> "Rate":
        return Rate(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def above(self, other: "Rate") -> "Rate":
        """By how much this exceeds `other` in each unit, or 0."""
        return Rate(*(max(mine - theirs, 0.0) for mine, theirs in zip(self, other, strict=True)))


NO_RATE = Rate(0.0, 0.0, 0.0, 0.0)


class Limit(NamedTuple):
    """Packets and bits a second. Traffic reaches the limit by either; infinity leaves a unit out."""

    packets: float
    bits: float

    def of(self, unit: Unit) -> float:
        amount: float = getattr(self, unit)
        return amount

    def times(self, factor: float) -> "Limit":
        return Limit(self.packets * factor, self.bits * factor)


NO_LIMIT = Limit(np.inf, np.inf)
LIMIT_UNITS: tuple[Unit, ...] = ("packets", "bits")


class Line:
    """One named quantity of a `Stack`. Lines lie in the array in the order of their declaration."""

    def __set_name__(self, owner: "type[Stack]", name: str) -> None:
        self._number = len(owner.NAMES)
        owner.NAMES = (*owner.NAMES, name)

    def __get__(self, stack: "Stack", owner: type) -> Floats:
        line: Floats = stack.lines[self._number]
        return line

    def __set__(self, stack: "Stack", values: Floats) -> None:
        stack.lines[self._number] = values


class Stack:
    """Several named quantities for each of n things.

    They share one array of shape (quantities, n), so that one numpy call handles all of them.
    """

    NAMES: ClassVar[tuple[str, ...]] = ()

    def __init__(self, lines: Floats) -> None:
        self.lines = lines

    @classmethod
    def of(cls, **quantities: NDArray[Any]) -> Self:
        return cls(np.array([quantities[name] for name in cls.NAMES]))

    @classmethod
    def zeros(cls, count: int) -> Self:
        return cls(np.zeros((len(cls.NAMES), count)))

    def __len__(self) -> int:
        return int(self.lines.shape[1])

    def __getitem__(self, chosen: Indices | Mask | slice) -> Self:
        return type(self)(self.lines[:, chosen])

    def __add__(self, other: Self) -> Self:
        return type(self)(self.lines + other.lines)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.lines - other.lines)

    def __mul__(self, factor: NDArray[Any] | float) -> Self:
        """`factor` is one number, or one for each thing; likewise in division."""
        return type(self)(self.lines * factor)

    def __truediv__(self, divisor: Floats | float) -> Self:
        return type(self)(self.lines / divisor)

    def at_least(self, other: Self) -> Self:
        return type(self)(np.maximum(self.lines, other.lines))

    def replaced(self, where: Mask, other: Self) -> Self:
        """These values, but those of `other` for the things marked."""
        return type(self)(np.where(where, other.lines, self.lines))

    def summed_by(self, groups: Indices, count: int) -> Self:
        return type(self)(sum_by(groups, self.lines, count))


class Amounts(Stack):
    """What records counted. The order is that of a slab's counts."""

    record_packets = Line()
    """In the whole records, however long they lasted; `record_bytes` likewise."""
    record_bytes = Line()
    packets = Line()
    """One step's share of the records, as are `bytes` and `connections`."""
    bytes = Line()
    connections = Line()


class Rates(Stack):
    """Many of `Rate`. Snapshots hold them in this order."""

    packets = Line()
    bits = Line()
    connections = Line()
    squared_sizes = Line()
    """The packets times the square of their size in bytes, which gives the spread of the sizes."""
    variance = Line()

    def each(self) -> list[Rate]:
        columns = (self.packets, self.bits, self.connections, self.variance)
        return list(map(Rate, *(column.tolist() for column in columns)))

    def of_unit(self, unit: Unit) -> Floats:
        amounts: Floats = getattr(self, unit)
        return amounts


class SourceCounts(Stack):
    """A target's sources in one step, counted in several ways. Snapshots hold them in this order."""

    suspect = Line()
    """Each source weighed by suspicion, from 0 for a plain client to 1."""
    unexplained = Line()
    """The part of `suspect` that belongs to no crowd that R knows."""
    scaled = Line()
    """All sources, each multiplied by its sampling rate."""
    seen = Line()
    """All sources that the records show."""
    packets = Line()
    """What they sent in the step, which events report; `bytes` likewise."""
    bytes = Line()
