"""What a field's name suggests that it holds. Guesses go into advice, and never into a reading."""

import json
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from ctd_worker.flows.rejects import quote

_FIELDS_LISTED = 16
_LONGEST_NAME = 80
_SOURCE, _DESTINATION = r"\b(s|src|source|orig|from|client)", r"\b(d|dst|dest|destination|resp|to|server)"
_PACKETS, _BYTES = (
    r"(packets|pkts|(packet|pkt) ?(count|cnt))\b",
    r"(bytes|octets|(byte|octet) ?(count|cnt))\b",
)
_BACK = r"\b(out|rev|reverse|resp|bwd|backward|received|rcvd|dst|reply)\b"
_HINTS = {
    role: re.compile(pattern)
    for role, pattern in {
        "sampling_rate": r"\bsampl(ing|e(?= ?[ri]))( ?(rate|interval|ratio|probability))?$|^rate$",
        "sport": rf"{_SOURCE}( l4)? ?(port|pt)\b",
        "dport": rf"{_DESTINATION}( l4)? ?(port|pt)\b",
        "reverse_packets": rf"{_BACK}.*{_PACKETS}|{_PACKETS}.*{_BACK}",
        "reverse_bytes": rf"{_BACK}.*{_BYTES}|{_BYTES}.*{_BACK}",
        "packets": _PACKETS,
        "bytes": rf"{_BYTES}|\b(length|size)$",
        "src": rf"{_SOURCE}( ?(ip\w*|addr|address|host))*$",
        "dst": rf"{_DESTINATION}( ?(ip\w*|addr|address|host))*$",
        "proto": r"\bproto(col)?\b",
        "tcp_flags": r"\b(tcp ?)?flags$",
        "duration": r"\b(duration|dur)\b",
        "start": r"\b(start|first|begin|began)\b",
        "ts": r"\b(end|last|time|timestamp|date|ts|when)\b",
    }.items()
}


def likely_role(name: str) -> str | None:
    return _likely_role(name[-_LONGEST_NAME:])


@lru_cache(1024)
def _likely_role(name: str) -> str | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = " ".join(re.findall(r"[a-z\d]+", spaced.lower()))
    return next((role for role, hint in _HINTS.items() if hint.search(words)), None)


def list_fields(names: Sequence[str]) -> str:
    more = f" and {len(names) - _FIELDS_LISTED} more" if len(names) > _FIELDS_LISTED else ""
    return (", ".join(quote(name, 40) for name in names[:_FIELDS_LISTED]) or "none") + more


def draft_mapping(names: Iterable[str]) -> str:
    """Advice that ends in one line of TOML, so that it fits a log line and can be pasted as it is."""
    found: dict[str, str] = {}
    for name in names:
        if len(name) <= _LONGEST_NAME and (role := likely_role(name)):
            found.setdefault(role, name)
    entries = ", ".join(
        f"{role} = {json.dumps(name)}" for role, name in {"src": "?", "dst": "?", **found}.items()
    )
    return (
        f"name them in the config file's [mapping] table, starting from this guess: mapping = {{ {entries} }}"
    )
