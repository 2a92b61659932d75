"""The typed parts that stored state is made of."""

from typing import TypeVar

import msgspec

from ctd_worker.errors import UserError


class Part(msgspec.Struct, frozen=True, tag_field="version", forbid_unknown_fields=True):
    """A piece of stored state. A subclass gives its version as `tag`.

    A field has a default only where earlier versions lack it. Fields hold plain values, numpy arrays and
    other parts.
    """


_P = TypeVar("_P", bound=Part)


def version_of(stored: object) -> int:
    """The version of a part, decoded or not. Format 1 wrote none."""
    if isinstance(stored, Part):
        return int(stored.__struct_config__.tag or 0)
    return int(stored.get("version", 1)) if isinstance(stored, dict) else 1


def read_part(kind: type[_P], stored: object, name: str) -> _P:
    """Check decoded data against `kind`. Raises UserError, which names what is missing or wrong."""
    try:
        return msgspec.convert(stored, kind)
    except msgspec.ValidationError as error:
        raise UserError(f"the stored {name} cannot be read: {error}") from None
