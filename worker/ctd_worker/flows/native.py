"""Flows as native JSON records."""

import math
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import format_addresses
from ctd_worker.flows.readers.cells import Floats
from ctd_worker.flows.records import DROPPED, FORWARDED, Flows, mean_sizes

_FORWARDING = {FORWARDED: "forwarded", DROPPED: "dropped"}


class _Record(msgspec.Struct, omit_defaults=True, kw_only=True, gc=False):
    ts: float | None = None
    src: str
    dst: str
    packets: float
    bytes: float
    proto: int
    sport: int
    dport: int
    tcp_flags: int
    duration: float
    scaled_by: float = 1
    sampling_rate: int | None = None
    received_at: float | None = None
    clock_lead: float | None = None
    exporter: str | None = None
    in_interface: int | str | None = None
    src_as: int | None = None
    forwarding_status: str | None = None
    packet_size: int | None = None
    framing: int | None = None
    averaged: bool | None = None
    has_flags: bool | None = None
    has_ports: bool | None = None
    untimed: bool | None = None
    from_header: bool | None = None


def to_json_lines(flows: Flows) -> bytes:
    """One line a flow, which reads back as the same flow.

    Counts are scaled, so the rate goes into `scaled_by` and not `sampling_rate`, which is 0 where a
    rate is lacking. What is unknown is left out, and so is whatever a reader would take for granted.
    """
    columns = {
        "ts": _times(flows.ts),
        "received_at": _times(flows.received),
        "exporter": list(map(flows.exporter_names.get, flows.exporter.tolist())),
        "in_interface": [flows.interface_names.get(key, key or None) for key in flows.interface.tolist()],
        "src_as": _only(flows.source_asn, flows.source_asn > 0),
        "forwarding_status": list(map(_FORWARDING.get, flows.forwarding.tolist())),
        "sampling_rate": _only(np.zeros(len(flows), int), ~flows.has_rate),
        "src": format_addresses(flows.src),
        "dst": format_addresses(flows.dst),
        **{name: _plain(getattr(flows, name)) for name in ("packets", "bytes", "duration")},
        **{name: getattr(flows, name).tolist() for name in ("proto", "sport", "dport", "tcp_flags")},
        "scaled_by": _plain(flows.sampling_rate),
    }
    details: dict[str, tuple[NDArray[Any], Any]] = {
        "clock_lead": (flows.lead, 0),
        "packet_size": (flows.size, mean_sizes(flows.bytes, flows.packets)),
        "framing": (flows.framing, 0),
        "averaged": (flows.averaged, flows.packets > flows.sampling_rate),
        "has_flags": (flows.has_flags, flows.tcp_flags > 0),
        "has_ports": (flows.has_ports, (flows.sport | flows.dport) > 0),
        "untimed": (flows.untimed, False),
        "from_header": (flows.sampled_header, False),
    }
    for name, (values, implied) in details.items():
        if (telling := values != implied).any():
            columns[name] = _only(values, telling)
    rows = zip(*columns.values(), strict=True)
    return msgspec.json.Encoder().encode_lines(
        [_Record(**dict(zip(columns, row, strict=True))) for row in rows]
    )


def _only(values: NDArray[Any], rows: NDArray[np.bool_]) -> list[Any]:
    """The values of these rows, and None for the others."""
    return [value if kept else None for value, kept in zip(values.tolist(), rows.tolist(), strict=True)]


def _times(values: Floats) -> list[float | None]:
    return [None if math.isnan(time) else time for time in _plain(values)]


def _plain(values: Floats) -> list[float]:
    """Whole numbers without a fraction."""
    return [int(value) if value.is_integer() else value for value in values.tolist()]
