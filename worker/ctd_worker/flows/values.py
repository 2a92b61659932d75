"""Many byte strings in one buffer.

Thousands of small objects that wait for their turn scatter Python's heap, which slows all that is allocated
after them. Packed, they are one object.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, overload

import numpy as np
from numpy.typing import NDArray

_SEPARATOR = b"\0"


@dataclass(frozen=True, slots=True, eq=False)
class Values(Sequence[bytes]):
    """Values lie in order in the buffer, a zero byte apart. A tombstone reads as an empty value."""

    buffer: bytes
    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]
    tombstones: NDArray[np.bool_]

    @classmethod
    def of(cls, values: Sequence[bytes | None]) -> Self:
        if isinstance(values, cls):
            return values
        filled: Sequence[Any] = values
        tombstones = np.zeros(len(values), bool)
        try:
            buffer = _SEPARATOR.join(filled)
        except TypeError:
            tombstones[:] = [value is None for value in values]
            filled = [value or b"" for value in values]
            buffer = _SEPARATOR.join(filled)
        sizes = np.fromiter(map(len, filled), np.int64, len(filled))
        return cls(buffer, _starts(sizes), sizes, tombstones)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join one or more in order."""
        if len(parts) == 1:
            return parts[0]
        sizes = np.concatenate([part.sizes for part in parts])
        buffer = _SEPARATOR.join([part.span for part in parts if part])
        return cls(buffer, _starts(sizes), sizes, np.concatenate([part.tombstones for part in parts]))

    @property
    def span(self) -> memoryview:
        """The buffer from the first value's start to the last one's end."""
        if not self:
            return memoryview(b"")
        return memoryview(self.buffer)[self.starts[0] : self.starts[-1] + self.sizes[-1]]

    @property
    def size(self) -> int:
        """The bytes of all values."""
        return len(self.span) - len(_SEPARATOR) * max(len(self) - 1, 0)

    def between(self, first: int, last: int) -> Self:
        """The values from index `first` up to `last`, in the same buffer."""
        rows = slice(first, last)
        return type(self)(self.buffer, self.starts[rows], self.sizes[rows], self.tombstones[rows])

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self[:])

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice) -> list[bytes]: ...
    def __getitem__(self, index: int | slice) -> bytes | list[bytes]:
        if not isinstance(index, slice):
            start = self.starts.item(index)
            return self.buffer[start : start + self.sizes.item(index)]
        starts, sizes = self.starts[index], self.sizes[index]
        buffer, bounds = self.buffer, zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
        return [buffer[start:end] for start, end in bounds]


def _starts(sizes: NDArray[np.int64]) -> NDArray[np.int64]:
    strides = sizes + len(_SEPARATOR)
    starts: NDArray[np.int64] = strides.cumsum() - strides
    return starts
