"""Flows as native JSON records."""

import math

import msgspec

from ctd_worker.flows.addresses import format_addresses
from ctd_worker.flows.readers.cells import Floats
from ctd_worker.flows.records import Flows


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


def to_json_lines(flows: Flows) -> bytes:
    """One line a flow, which reads back as the same flow.

    Counts are scaled, so the rate goes into `scaled_by` and not `sampling_rate`. An unknown `ts` is left out.
    """
    columns = {
        "ts": [None if math.isnan(ts) else ts for ts in _plain(flows.ts)],
        "src": format_addresses(flows.src),
        "dst": format_addresses(flows.dst),
        **{name: _plain(getattr(flows, name)) for name in ("packets", "bytes", "duration")},
        **{name: getattr(flows, name).tolist() for name in ("proto", "sport", "dport", "tcp_flags")},
        "scaled_by": _plain(flows.sampling_rate),
    }
    rows = zip(*columns.values(), strict=True)
    return msgspec.json.Encoder().encode_lines(
        [_Record(**dict(zip(columns, row, strict=True))) for row in rows]
    )


def _plain(values: Floats) -> list[float]:
    """Whole numbers without a fraction."""
    return [int(value) if value.is_integer() else value for value in values.tolist()]
