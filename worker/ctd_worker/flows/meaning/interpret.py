"""What a format's fields mean: from raw columns to one-way flows with scaled counts."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.meaning import selection
from ctd_worker.flows.meaning.counts import read_counts, read_sampling, warn_of_announced_rates
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.meaning.protocols import (
    ACK,
    FIN,
    ICMP,
    ICMPV6,
    NETOBSERV_PAIRS,
    PSH,
    TCP,
    flag_parser,
    parse_port,
    parse_protocol,
)
from ctd_worker.flows.meaning.times import read_times
from ctd_worker.flows.readers.cells import ABSENT, Floats, look_up
from ctd_worker.flows.records import Addresses, Flows
from ctd_worker.flows.settings import InputSettings


@dataclass(frozen=True, slots=True)
class Interpreted:
    flows: Flows
    """`origin` is the record's row. A record's reverse flow follows its forward one."""
    non_flow: int
    excluded: int


def interpret(fields: Fields, settings: InputSettings) -> Interpreted:
    """Judge every record on its own. Those at fault are left in `fields.faults`."""
    exporter_rate = fields.first("exporter", lambda column: look_up(column, settings.rate_of_exporter))
    set_rate = np.where(np.isnan(exporter_rate), settings.sampling_rate or ABSENT, exporter_rate)
    other_kind = selection.other_kinds(fields)
    warn_of_announced_rates(fields, other_kind & np.isnan(set_rate))
    non_flow = fields.drop(other_kind)
    excluded = fields.drop((exporter_rate == 0) | selection.left_out(fields, settings))

    src, dst, unaddressed = _addresses(fields)
    rate, scale = read_sampling(fields, set_rate)
    forward, reverse = read_counts(fields, rate / scale)
    ts, duration = read_times(fields, settings.zone)
    named = fields.forgive("proto", fields.numbers("proto", parse_protocol), "is no known IP protocol")
    proto = _bounded(fields, "proto", named, 255)
    # Some exporters put ICMP's type and code where the ports would be.
    portless = (proto == ICMP) | (proto == ICMPV6)
    sport, dport = (_port(fields, role, portless) for role in ("sport", "dport"))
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
        tcp_flags=_flags(fields, "tcp_flags", proto),
        origin=np.arange(fields.count),
    )
    reverse_flags = (
        _flags(fields, "reverse_tcp_flags", proto, flows.tcp_flags) if reverse else flows.tcp_flags
    )
    sent, answered = forward.any, reverse.any if reverse else np.False_
    non_flow += unaddressed + fields.drop(~(sent | answered))
    selection.warn_of_unnamed_exporters(fields, settings)
    selection.warn_of_repeats(fields, settings)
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


def _port(fields: Fields, role: str, portless: NDArray[np.bool_]) -> NDArray[np.uint16]:
    values = fields.numbers(role, parse_port)
    if np.count_nonzero(portless):
        values = np.where(portless, 0, values)
    return _bounded(fields, role, fields.forgive(role, values, "is no port number"), 65_535)


def _bounded(fields: Fields, role: str, values: Floats, highest: int) -> NDArray[np.uint16]:
    """Whole numbers from 0 to `highest`; 0 where absent, which some producers write as -1."""
    whole = np.fmin(np.fmax(values, 0), highest).astype(np.uint16)
    if np.count_nonzero(altered := whole != values):
        wrong = altered & ~np.isnan(values) & (values != -1)
        fields.refuse(wrong, "bad_field", role, f"is no whole number from 0 to {highest}")
    return whole


def _flags(
    fields: Fields, role: str, proto: NDArray[np.uint16], default: NDArray[np.uint8] | None = None
) -> NDArray[np.uint8]:
    notation = fields.format.flag_notation
    parse = flag_parser(notation, reverse=role == "reverse_tcp_flags")
    values = fields.numbers(role, parse, decimal=False)
    values = fields.forgive(role, values, "is no set of TCP flags")
    bits = _bounded(fields, role, values, 65_535)
    if notation == "netobserv":
        for own, pair in NETOBSERV_PAIRS.items():
            bits[bits & own > 0] |= pair
    elif notation == "telegraf":
        # Old versions show only the first flag of an sFlow sample, and these two come with ACK. Those
        # versions also leave out the TCP ports. In newer ones, a lone FIN is what was on the wire.
        declared = fields.format
        old_sample = fields.any_of(declared.one_packet) & ~fields.filled(declared.roles["dport"])
        bits[((bits == FIN) | (bits == PSH)) & old_sample] |= ACK
    elif notation in ("zeek", "argus"):
        bits[proto != TCP] = 0  # They write a history for other protocols too.
    flags = bits.astype(np.uint8)
    return flags if default is None else np.where(np.isnan(values), default, flags)
