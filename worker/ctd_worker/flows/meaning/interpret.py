"""What a format's fields mean: from raw columns to one-way flows with scaled counts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows import limits
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.meaning.protocols import ICMP, ICMPV6, parse_flags, parse_hex_flags, parse_protocol
from ctd_worker.flows.meaning.times import read_times
from ctd_worker.flows.readers.cells import Floats, look_up
from ctd_worker.flows.records import Addresses, Flows
from ctd_worker.flows.settings import InputSettings

_V5_RATE_MODULUS = 1 << 14
"""NetFlow v5 keeps a mode in the top two bits of its 16-bit sampling word."""


@dataclass(frozen=True, slots=True)
class Interpreted:
    flows: Flows
    """`origin` is the record's row. A record's reverse flow follows its forward one."""
    non_flow: int
    excluded: int


class _Counts(NamedTuple):
    packets: Floats
    bytes: Floats


def interpret(fields: Fields, settings: InputSettings) -> Interpreted:
    """Judge every record on its own. Those at fault are left in `fields.faults`."""
    declared = fields.format
    other_kind = fields.any_of(declared.only, listed=False) | fields.any_of(declared.skip)
    if declared.require:
        other_kind |= ~fields.any_of(dict.fromkeys(declared.require, frozenset()), listed=False)
    non_flow = fields.drop(other_kind)

    exporter_rate = fields.first("exporter", lambda column: look_up(column, settings.rate_of_exporter))
    excluded = fields.drop(exporter_rate == 0)

    src, dst, unaddressed = _addresses(fields)
    rate, scale = _sampling(fields, settings, exporter_rate)
    forward, reverse = _counts(fields, rate / scale)
    ts, duration = read_times(fields, settings.zone)
    proto = _bounded(fields, "proto", fields.numbers("proto", parse_protocol), 255)
    # Some exporters put ICMP's type and code where the ports would be.
    portless = (proto == ICMP) | (proto == ICMPV6)
    sport, dport = (
        _bounded(fields, role, np.where(portless, 0, fields.numbers(role)), 65_535)
        for role in ("sport", "dport")
    )
    flows = Flows(
        ts=ts,
        duration=duration,
        src=src,
        dst=dst,
        packets=forward.packets * scale,
        bytes=forward.bytes * scale,
        sampling_rate=rate,
        proto=proto.astype(np.uint8),
        sport=sport,
        dport=dport,
        tcp_flags=_flags(fields, "tcp_flags"),
        origin=np.arange(fields.count),
    )
    reverse_flags = _flags(fields, "reverse_tcp_flags", flows.tcp_flags) if reverse else flows.tcp_flags
    sent = forward.packets + forward.bytes > 0
    answered = reverse.packets + reverse.bytes > 0 if reverse else np.False_
    non_flow += unaddressed + fields.drop(~(sent | answered))
    sent &= fields.wanted
    if reverse is None:
        return Interpreted(flows if sent.all() else flows.take(sent), non_flow, excluded)

    answers = replace(
        flows,
        src=dst,
        dst=src,
        sport=dport,
        dport=sport,
        packets=reverse.packets * scale,
        bytes=reverse.bytes * scale,
        tcp_flags=reverse_flags,
    )
    both = Flows.concatenate([flows.take(sent), answers.take(answered & fields.wanted)])
    return Interpreted(both.take(np.argsort(both.origin, kind="stable")), non_flow, excluded)


def _addresses(fields: Fields) -> tuple[Addresses, Addresses, int]:
    """Sources, destinations, and how many records were set aside as sound but not between two hosts."""
    (src, has_src), (dst, has_dst) = fields.addresses("src"), fields.addresses("dst")
    not_ip = fields.drop(has_src & has_dst & src.blank & dst.blank)
    unspecified = np.zeros(fields.count, bool)
    for role, meaning, column in (("src", "source", src), ("dst", "destination", dst)):
        fields.refuse_lacking(column.blank, role, f"{meaning} address")
        fields.refuse(column.unreadable, "bad_address", role, "is no IPv4 or IPv6 address")
        unspecified |= column.zero
    return src.addresses, dst.addresses, not_ip + fields.drop(unspecified)


def _sampling(fields: Fields, settings: InputSettings, exporter_rate: Floats) -> tuple[Floats, Floats]:
    """Each record's sampling rate, and the factor still to be applied to its counts."""
    if settings.sampling_rate is None:
        stated = fields.numbers("sampling_rate")
        if (stated >= _V5_RATE_MODULUS).any():
            v5 = fields.any_of(fields.format.netflow_v5) & (stated > 0)
            stated = np.where(v5, np.fmax(stated, 0) % _V5_RATE_MODULUS, stated)
    else:
        stated = np.full(fields.count, float(settings.sampling_rate))
    rate = _counter(fields, "sampling_rate", np.where(exporter_rate > 0, exporter_rate, stated), "rate")
    applied = _counter(fields, "scaled_by", fields.numbers("scaled_by"), "rate")
    scaled = applied > 0
    rate = np.fmax(np.where(scaled, applied, rate), 1)
    return rate, np.where(scaled, 1, rate)


def _counts(fields: Fields, already_scaled_by: Floats) -> tuple[_Counts, _Counts | None]:
    """Counts as the record gives them, forward and (if any record has them) in reverse."""

    def read(role: str, unit: str) -> Floats:
        return _counter(fields, role, fields.numbers(role), unit, already_scaled_by)

    packets, octets = read("packets", "packets"), read("bytes", "bytes")
    uncounted = np.isnan(packets) & np.isnan(octets)
    reverse = None
    roles = fields.format.roles
    if any(roles[f"{kind}_{unit}"] for kind in ("reverse", "total") for unit in _Counts._fields):
        back = [read(f"reverse_{unit}", unit) for unit in _Counts._fields]
        total = [read(f"total_{unit}", unit) for unit in _Counts._fields]
        reverse = _Counts(np.fmax(back[0], 0), np.fmax(back[1], 0))
        packets = np.where(np.isnan(packets), np.maximum(total[0] - reverse.packets, 0), packets)
        octets = np.where(np.isnan(octets), np.maximum(total[1] - reverse.bytes, 0), octets)
        one_sided = np.isnan(packets) & np.isnan(octets) & ~np.isnan(back).all(axis=0)
        packets = np.where(one_sided, 0, packets)
        uncounted = np.isnan(packets) & np.isnan(octets)
    if fields.format.needs_counts:
        fields.refuse_lacking(uncounted, "packets", "counts")
    # Protobuf leaves out a field that is zero.
    default = 0 if fields.format.protobuf and roles["packets"] else 1
    return _Counts(np.where(np.isnan(packets), default, packets), np.fmax(octets, 0)), reverse


def _counter(fields: Fields, role: str, values: Floats, unit: str, factor: Floats | float = 1) -> Floats:
    """Refuse what is negative, unreadable or absurd, and make it harmless to compute with."""
    limit = {"packets": limits.MAX_PACKETS, "bytes": limits.MAX_BYTES, "rate": limits.MAX_SAMPLING_RATE}[unit]
    negative, absurd = values < 0, values > limit * factor
    if not (negative | absurd).any():
        return values
    fields.refuse(negative, "bad_counter", role, "is not a plain number of 0 or more")
    fields.refuse(
        absurd, "bad_counter", role, f"is absurd (over {limit:,.0f}): check the collector's sampling"
    )
    return np.where(negative | absurd, 0, values)


def _bounded(fields: Fields, role: str, values: Floats, highest: int) -> NDArray[np.uint16]:
    """Whole numbers from 0 to `highest`; 0 where absent."""
    in_range = (values >= 0) & (values <= highest)
    whole = np.where(in_range, values, 0).astype(np.uint16)
    wrong = (whole != values) & ~np.isnan(values)
    fields.refuse(wrong, "bad_field", role, f"is no whole number from 0 to {highest}")
    return whole


def _flags(fields: Fields, role: str, default: NDArray[np.uint8] | None = None) -> NDArray[np.uint8]:
    hexadecimal = fields.format.hex_flags
    values = fields.numbers(role, parse_hex_flags if hexadecimal else parse_flags, decimal=not hexadecimal)
    flags = _bounded(fields, role, values, 65_535).astype(np.uint8)
    return flags if default is None else np.where(np.isnan(values), default, flags)
