"""Who reported a record: each exporter's one spelling, and the number that stands for it."""

import hashlib
from functools import lru_cache

from ctd_worker.flows.addresses import usual_spelling

UNNAMED = 0
"""The key of records that name no exporter."""
_LONGEST_NAME = 128


def canonical_exporter(text: str) -> str:
    """An address in its usual spelling, or a name in lower case."""
    return usual_spelling(text) or text.strip().lower()


@lru_cache(4096)
def identify(text: str) -> tuple[int, str]:
    """The 32-bit key and the printable name of an exporter, however it is spelled.

    Keys are stored in slabs and snapshots, so their values must never change.
    """
    name = canonical_exporter(text)[:_LONGEST_NAME].strip()
    if name in ("", "::"):
        return UNNAMED, ""
    name = "".join(character if character.isprintable() else "?" for character in name)
    return int.from_bytes(hashlib.blake2s(name.encode(), digest_size=4).digest()) or 1, name
