"""Where a record was seen: one spelling for each exporter and interface, and a number that stands for it.

The numbers are stored in slabs and snapshots, so their values must never change.
"""

import hashlib
from functools import lru_cache

from ctd_worker.flows.addresses import usual_spelling

UNNAMED = 0
"""The key of records that name no exporter, or no interface."""
FIRST_NAMED_INTERFACE = 1 << 31
"""An interface's key is its SNMP index, which is always less, or from here on a hash of its name."""
_LONGEST_NAME = 128


def canonical_exporter(text: str) -> str:
    """An address in its usual spelling, or a name in lower case."""
    return usual_spelling(text) or text.strip().lower()


@lru_cache(4096)
def identify(text: str) -> tuple[int, str]:
    """The 32-bit key and the printable name of an exporter, however it is spelled."""
    name = _tidied(canonical_exporter(text))
    return (UNNAMED, "") if name in ("", "::") else (_hash(name) or 1, name)


@lru_cache(4096)
def identify_interface(text: str) -> tuple[int, str]:
    """The same for an interface that has a name in place of an index."""
    name = _tidied(text)
    return _hash(name) | FIRST_NAMED_INTERFACE, name


def _tidied(name: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in name[:_LONGEST_NAME].strip())


def _hash(name: str) -> int:
    return int.from_bytes(hashlib.blake2s(name.encode(), digest_size=4).digest())
