"""Each record's path: the AS that it came from, the exporter and interface, and what the router did with it.

No record is refused for these fields. What is unreadable is unknown.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.exporters import FIRST_NAMED_INTERFACE, UNNAMED, identify, identify_interface
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.meaning.headers import sampled_headers
from ctd_worker.flows.readers.cells import (
    ABSENT,
    OBJECT,
    UNREADABLE,
    Column,
    Floats,
    look_up,
    numbers,
    parse_number,
)
from ctd_worker.flows.records import DROPPED, FORWARDED, UNREPORTED

_LAST_ASN = 2**32 - 1
_FORWARDING_BY_CLASS = np.array([UNREPORTED, FORWARDED, DROPPED, FORWARDED], np.uint8)
"""RFC 7270 has the classes unknown, forwarded, dropped and consumed. What the router consumed has arrived."""
_CODES_IN_A_CLASS = 64
_CLASS_BY_WORD = {"unknown": 0, "forwarded": 1, "accept": 1, "dropped": 2, "reject": 2, "consumed": 3}
_SFLOW_INTERNAL, _SFLOW_DISCARDED = 0x3FFF_FFFF, 0x4000_0000
"""sFlow's output interfaces that are none. A reason is added to the second."""
_SFLOW_REASONS = 1024
"""There are fewer. Some switches have real interfaces with greater numbers."""


class PathColumns(NamedTuple):
    """The fields of `Flows` with these names."""

    exporter: NDArray[np.uint32]
    exporter_names: Mapping[int, str]
    interface: NDArray[np.uint32]
    interface_names: Mapping[int, str]
    source_asn: NDArray[np.uint32]
    forwarding: NDArray[np.uint8]


def read_path(fields: Fields) -> PathColumns:
    """Times must have been read."""
    return PathColumns(*_exporters(fields), *_interfaces(fields), _source_asns(fields), _forwarding(fields))


def _exporters(fields: Fields) -> tuple[NDArray[np.uint32], dict[int, str]]:
    names: dict[int, str] = {}
    if not fields.has("exporter"):
        return np.zeros(fields.count, np.uint32), names

    def key_of(text: str) -> float:
        key, name = identify("" if text == OBJECT else text)
        if key == UNNAMED:
            return ABSENT
        names[key] = name
        return key

    keys = fields.first("exporter", lambda column: look_up(column, key_of))
    return np.fmax(keys, UNNAMED).astype(np.uint32), names


def _interfaces(fields: Fields) -> tuple[NDArray[np.uint32], dict[int, str]]:
    names: dict[int, str] = {}
    if not fields.has("in_interface"):
        return np.zeros(fields.count, np.uint32), names

    def key_of(text: str) -> float:
        if text in ("", OBJECT):
            return ABSENT
        if (index := parse_number(text)) != UNREADABLE:
            return index if 0 <= index < FIRST_NAMED_INTERFACE else ABSENT
        key, name = identify_interface(text)
        names[key] = name
        return key

    def keys_of(column: Column) -> Floats:
        if isinstance(column, np.ndarray):
            return np.where((column >= 0) & (column < FIRST_NAMED_INTERFACE), column, ABSENT)
        return look_up(column, key_of)

    return np.fmax(fields.first("in_interface", keys_of), UNNAMED).astype(np.uint32), names


def _source_asns(fields: Fields) -> NDArray[np.uint32]:
    if not fields.has("src_as"):
        return np.zeros(fields.count, np.uint32)
    stated = fields.numbers("src_as", lambda text: parse_number(text.upper().removeprefix("AS")))
    return _up_to(_LAST_ASN, fields.forgive("src_as", stated, "is no AS number")).astype(np.uint32)


def _forwarding(fields: Fields) -> NDArray[np.uint8]:
    forwarding = np.zeros(fields.count, np.uint8)
    if fields.has("out_interface"):
        forwarding = _by_output_interface(fields)
    for role, codes in (("forwarding_class", 1), ("forwarding_status", _CODES_IN_A_CLASS)):
        if fields.has(role):
            stated = fields.forgive(role, fields.first(role, _statuses), "is no forwarding status")
            classes = _up_to(len(_FORWARDING_BY_CLASS) * codes - 1, stated).astype(np.uint8) // codes
            forwarding = np.where(classes, _FORWARDING_BY_CLASS.take(classes), forwarding)
    return forwarding


def _by_output_interface(fields: Fields) -> NDArray[np.uint8]:
    """sFlow names where a packet left, or that it was discarded. NetFlow names an interface either way."""
    output, sflow = fields.numbers("out_interface"), sampled_headers(fields)
    left = sflow & (output > 0) & (output != _SFLOW_INTERNAL)
    forwarding: NDArray[np.uint8] = left.view(np.uint8) * np.uint8(FORWARDED)
    discarded = (output >= _SFLOW_DISCARDED) & (output < _SFLOW_DISCARDED + _SFLOW_REASONS)
    # Where a format does not tell sFlow from NetFlow, the number speaks for itself.
    forwarding[discarded & sflow if fields.format.sampled_header else discarded] = DROPPED
    return forwarding


def _statuses(column: Column) -> Floats:
    """Collectors write 0 for a field that the exporter did not send."""
    values = numbers(column, _parse_status)
    return np.where(values == 0, ABSENT, values)


def _parse_status(text: str) -> float:
    word = text.lower()
    return _CLASS_BY_WORD[word] * _CODES_IN_A_CLASS if word in _CLASS_BY_WORD else parse_number(text)


def _up_to(highest: int, values: Floats) -> Floats:
    """With 0 for those that are absent, out of range or not whole, as an AS number with a dot reads."""
    return np.where((values > 0) & (values <= highest) & (values == np.floor(values)), values, 0)
