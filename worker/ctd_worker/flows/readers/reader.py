"""What the readers of JSON, protobuf and delimited text have in common."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from ctd_worker.flows.formats.declaration import Format
from ctd_worker.flows.readers.cells import Columns
from ctd_worker.flows.rejects import Refusal


class Reading(NamedTuple):
    columns: Columns
    """Of the values that were read, in order."""
    unread: dict[int, Refusal | None]
    """The other values by ascending index, with None for one that is sound but no record."""


class RecordReader(Protocol):
    """Reads values of one format and encoding. No value affects how another is read."""

    format: Format

    def read(self, values: Sequence[bytes]) -> Reading: ...

    def layers(self, values: Sequence[bytes]) -> list[Any]:
        """The cell of the format's `layers` in each of some values that were read.

        Few records need it, and a list costs more to read than all other fields.
        """
        ...

    def names(self, value: bytes) -> dict[str, str | None]:
        """The names in a value that was read, each with the declared field that it is, if any."""
        ...
