"""Many byte strings in one buffer.

Thousands of small objects that wait for their turn scatter Python's heap, which slows all that is allocated
after them. Packed, they are one object.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast, overload

import numpy as np
from numpy.typing import NDArray

Positions = NDArray[np.int64]
"""Of bytes in a buffer."""

PADDING = 1024
"""Zero bytes at each end of a buffer, so that readers may look a little beyond any value."""
_SMALL_OBJECT = 480
"""Larger byte strings do not come from that heap."""


@dataclass(frozen=True, eq=False)
class Values(Sequence[bytes]):
    """A tombstone reads as an empty value."""

    pieces: Sequence[bytes | memoryview]
    """All values, end to end. They are copied into one buffer only when they are read."""
    sizes: NDArray[np.int64]
    tombstones: NDArray[np.bool_]
    loose: bool = False
    """Whether each value is a piece of its own, and `bytes`."""

    @classmethod
    def of(cls, values: Sequence[bytes | None]) -> Self:
        if isinstance(values, cls):
            return values
        filled: Sequence[Any] = values
        tombstones = np.zeros(len(values), bool)
        try:
            sizes = np.fromiter(map(len, filled), np.int64, len(values))
        except TypeError:
            tombstones[:] = [value is None for value in values]
            filled = [value or b"" for value in values]
            sizes = np.fromiter(map(len, filled), np.int64, len(values))
        return cls(filled, sizes, tombstones, loose=True)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join one or more in order."""
        return cls(
            [piece for part in parts for piece in part.pieces],
            np.concatenate([part.sizes for part in parts]),
            np.concatenate([part.tombstones for part in parts]),
            all(part.loose for part in parts),
        )

    def packed(self) -> Self:
        """The same values in one piece, unless they are large."""
        if self.sizes.sum() > _SMALL_OBJECT * len(self):
            return self
        return type(self)([b"".join(self.pieces)], self.sizes, self.tombstones)

    def split(self, count: int) -> tuple[Self, Self]:
        """The first `count` values, and the rest."""
        if self.loose:
            first, rest = self.pieces[:count], self.pieces[count:]
        else:
            whole, size = memoryview(b"".join(self.pieces)), int(self.sizes[:count].sum())
            first, rest = [whole[:size]], [whole[size:]]
        return (
            type(self)(first, self.sizes[:count], self.tombstones[:count], self.loose),
            type(self)(rest, self.sizes[count:], self.tombstones[count:], self.loose),
        )

    @property
    def size(self) -> int:
        """The bytes of all values."""
        return int(self.sizes.sum())

    @cached_property
    def buffer(self) -> bytes:
        return b"".join([bytes(PADDING), *self.pieces, bytes(PADDING)])

    @cached_property
    def ends(self) -> Positions:
        ends: Positions = self.sizes.cumsum() + PADDING
        return ends

    @cached_property
    def starts(self) -> Positions:
        return self.ends - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self[:])

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice) -> list[bytes]: ...
    def __getitem__(self, index: int | slice) -> bytes | list[bytes]:
        if self.loose:
            return cast(list[bytes], self.pieces)[index]
        buffer = self.buffer
        if not isinstance(index, slice):
            return buffer[self.starts.item(index) : self.ends.item(index)]
        rows = range(len(self))[index]
        if rows.step != 1 or not rows:
            return [self[row] for row in rows]
        # Reading them one after another takes a third of the time of slicing each.
        stream = io.BytesIO(buffer)
        stream.seek(self.starts.item(rows.start))
        return list(map(stream.read, self.sizes[index].tolist()))
