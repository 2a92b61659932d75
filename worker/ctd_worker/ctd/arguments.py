"""Checks on what callers pass in. Each raises a ValueError that names the argument."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

import numpy as np

from ctd_worker.ctd.arrays import Ints, Positions


class PositionError(ValueError, IndexError):
    """A position that is out of range. Callers may catch it as either."""


def whole_number(name: str, value: object, least: int | None = 0) -> int:
    if not isinstance(value, int | np.integer) and not (isinstance(value, float) and value.is_integer()):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if least is not None and value < least:
        raise ValueError(f"{name} must be {least} or more, not {value}")
    return int(value)


def real_number(name: str, value: object) -> float:
    if not isinstance(value, Real):
        raise ValueError(f"{name} must be a number, not {value!r}")
    return float(value)


def positions_among(name: str, positions: Positions, count: int, *, from_end: bool = True) -> Ints:
    """Positions among `count` things. With `from_end`, negative ones count back from the last."""
    array = np.asarray(positions)
    if not array.size:
        return np.empty(0, np.int64)
    if array.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold whole numbers, not {array.dtype.name}")
    array = array.ravel()
    # argmin and argmax take a fraction of the time of min and max on short arrays.
    for extreme in (array.item(array.argmin()), array.item(array.argmax())):
        if not (-count if from_end else 0) <= extreme < count:
            raise PositionError(f"{name} holds the position {extreme}, and there are {count} fibers")
    return array.astype(np.int64, copy=False)


@contextmanager
def reading_state() -> Iterator[None]:
    """Turn the errors of reading something that `to_state` did not make into ValueError."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"the state lacks {error}") from None
    except (TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"cannot restore from this state with these changes: {error}") from error
