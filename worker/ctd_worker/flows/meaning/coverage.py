"""Tells which field filled each role, and which fields nothing read although they may matter."""

from collections.abc import Callable, Mapping

import numpy as np

from ctd_worker.flows.formats.declaration import ROLES, TIME_ROLES
from ctd_worker.flows.formats.guessing import likely_role, list_fields
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.rejects import quote
from ctd_worker.flows.settings import InputSettings

_NEEDED = {"packets": "packet count", "bytes": "byte count", "proto": "protocol"}
_STAND_INS = {
    "packets": ("total_packets", "egress_packets", "reverse_packets"),
    "bytes": ("total_bytes", "egress_bytes", "reverse_bytes"),
    "reverse_packets": ("total_packets",),
    "reverse_bytes": ("total_bytes",),
    "sampling_rate": ("scaled_by",),
    "ts": TIME_ROLES,
    "start": ("duration", "start_uptime"),
    "duration": ("start", "start_uptime"),
}


def tell_sources(fields: Fields) -> None:
    """Once for a format, and again whenever a role is first filled from another field."""
    name, notices = fields.format.name, fields.notices
    pairs = [(name, role, field) for role, used in fields.used.items() for field in used]
    if fields.wanted.any() and not all(pair in notices for pair in pairs):
        for pair in pairs:
            notices.remember(pair)
        sources = [
            f"{role} from {' or '.join(map(quote, used))}"
            for role in ROLES
            if (used := fields.used.get(role))
        ]
        notices.inform(f"{name} fields: {', '.join(sources)}")


def warn_of_unread(
    fields: Fields, settings: InputSettings, names_of: Callable[[int], Mapping[str, str | None]]
) -> None:
    """Look at the batch's first record, and at the first that lacks each needed role."""
    if fields.format.protobuf:
        return  # Its fields have no names to go by.
    suspects = [fields.wanted, *(fields.wanted & fields.gaps(role) for role in _NEEDED)]
    for row in sorted({int(np.argmax(rows)) for rows in suspects if rows.any()}):
        names = names_of(row)
        for role, meaning in (("packets", "an assumed packet count"), ("bytes", "no bytes")):
            blank = [name for name, field in names.items() if field in fields.format.roles[role]]
            stand_ins = fields.format.roles[f"egress_{role}"] + fields.format.roles[f"total_{role}"]
            if blank and fields.gaps(role)[row] and not fields.filled(stand_ins)[row]:
                fields.warn(f"blank {role}", f"records whose {quote(blank[0])} is blank count with {meaning}")
        said = (fields.format.name, "unread") in fields.notices
        if not said and (text := _complaint(fields, settings, names, row)):
            fields.warn("unread", f"{text}. If one of them belongs to a role, name it in a [mapping] table")


def _complaint(fields: Fields, settings: InputSettings, names: Mapping[str, str | None], row: int) -> str:
    declared = fields.format
    present = set(names.values())
    unread = [name for name, field in names.items() if field is None and name not in declared.idle]
    if not unread:
        return ""

    def lacks(role: str) -> bool:
        roles = (role, *_STAND_INS.get(role, ()))
        return not any(present.intersection(declared.roles[each]) for each in roles)

    missing = [what for role, what in _NEEDED.items() if lacks(role) and fields.gaps(role)[row]]
    if declared.one_packet and fields.any_of(declared.one_packet)[row]:
        missing = [what for what in missing if what != _NEEDED["packets"]]
    if missing:
        # Those that look like what is missing come first, since the list may be cut short.
        unread.sort(key=lambda name: likely_role(name) not in _NEEDED)
        lacking = " and no ".join(missing)
        return f"records have no {lacking}, but fields that nothing reads: {list_fields(unread)}"
    # A known producer's other fields were weighed when its format was declared.
    roles = {"sampling_rate", "ts"} if declared.has_producer else set(ROLES)
    if settings.sampling_rate or settings.exporter_rates:
        roles.remove("sampling_rate")
    likely = [
        f"{quote(name)} ({role}?)" for name in unread if (role := likely_role(name)) in roles and lacks(role)
    ]
    return f"records have fields that nothing reads: {', '.join(likely[: len(ROLES)])}" if likely else ""
