"""How the keys of settings may be written."""

import difflib


def as_key(written: str) -> str:
    return written.lower().replace("-", "_")


def nearest(name: str, known: list[str], cutoff: float) -> str | None:
    """What a misspelt name may stand for. `cutoff` is the least likeness, from 0 to 1."""
    return next(iter(difflib.get_close_matches(name, known, 1, cutoff)), None)
