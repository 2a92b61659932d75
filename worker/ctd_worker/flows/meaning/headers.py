"""Each record's protocol, ports and TCP flags as a router sees them, and whether its zeros are real."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.meaning.protocols import (
    ACK,
    FIN,
    ICMP,
    ICMPV6,
    IPV6_FRAGMENT,
    IPV6_ROUTING,
    NETOBSERV_PAIRS,
    PSH,
    TCP,
    UDP,
    flag_parser,
    parse_port,
    parse_protocol,
    parse_upper_layer,
)
from ctd_worker.flows.readers.cells import Mask, numbers

LayersOf = Callable[[list[int]], list[Any]]
"""The cells of the role `layers` for some rows."""

_OFFSET_BITS = 0x1FFF
"""goflow and goflow2 v1 leave IPv4's three flags above the offset."""
_IS_ICMP = np.isin(np.arange(256), (ICMP, ICMPV6))
_IS_EXTENSION = np.isin(np.arange(256), (IPV6_ROUTING, IPV6_FRAGMENT))


class Header(NamedTuple):
    """The columns of `Flows` with these names."""

    proto: NDArray[np.uint8]
    sport: NDArray[np.uint16]
    dport: NDArray[np.uint16]
    tcp_flags: NDArray[np.uint8]
    has_flags: Mask
    has_ports: Mask


def read_header(fields: Fields, layers_of: LayersOf) -> Header:
    """A fragment after the first gets no ports and no flags, whatever its collector read from the payload."""
    proto, later = _protocol(fields, layers_of), _later_fragments(fields)
    # Some exporters put ICMP's type and code where the ports would be.
    portless = _IS_ICMP.take(proto) | later
    sport, dport = _port(fields, "sport", portless), _port(fields, "dport", portless)
    flags = _flags(fields, "tcp_flags", proto)
    flags[later] = 0
    has_flags, has_ports = flags.astype(bool), (sport | dport).astype(bool)
    if np.count_nonzero(first := (proto == IPV6_FRAGMENT) & has_ports):
        # Only TCP and UDP have the ports of a first fragment. Without an offset they may be payload.
        first &= _gave(fields, "fragment_offset")
        proto[first] = np.where(has_flags[first], TCP, UDP)
    if fields.format.sampled_header or fields.format.zero_start_is_header:
        # A header that was cut short has neither ports nor flags, so in TCP each vouches for the other.
        tcp = proto == TCP
        no_flags = tcp & has_ports & ~has_flags
        no_ports = ((proto == UDP) | (tcp & has_flags)) & ~(has_ports | later)
        if np.count_nonzero(no_flags):
            has_flags |= no_flags & sampled_headers(fields) & _gave(fields, "tcp_flags")
        if np.count_nonzero(no_ports):
            has_ports |= no_ports & sampled_headers(fields) & _gave(fields, "dport") & _is_first(fields)
    has_flags, has_ports = fields.truths("has_flags", has_flags), fields.truths("has_ports", has_ports)
    return Header(proto, sport, dport, flags, has_flags & ~later, has_ports & ~later)


def read_reverse_flags(
    fields: Fields, proto: NDArray[np.uint8], forward: NDArray[np.uint8]
) -> NDArray[np.uint8]:
    """The flags of the answers, which are the `forward` ones where the record has only one set."""
    return _flags(fields, "reverse_tcp_flags", proto, forward)


def sampled_headers(fields: Fields) -> Mask:
    """Records that the collector made from the packets' own headers. Times must have been read."""
    declared = fields.format
    sampled = fields.where(declared.sampled_header)
    if declared.zero_start_is_header and np.count_nonzero(unset := fields.gaps("start")):
        return sampled | (unset & fields.filled(declared.roles["start"]))
    return sampled


def _protocol(fields: Fields, layers_of: LayersOf) -> NDArray[np.uint8]:
    named = fields.forgive("proto", fields.numbers("proto", parse_protocol), "is no known IP protocol")
    proto = fields.whole("proto", named, 255).astype(np.uint8)
    if fields.format.roles["layers"] and len(rows := _IS_EXTENSION.take(proto).nonzero()[0]):
        cells = [cell if isinstance(cell, str | tuple) else None for cell in layers_of(rows.tolist())]
        upper = numbers(cells, parse_upper_layer, decimal=False)
        proto[rows] = np.where(np.isnan(upper), proto[rows], upper)
    return proto


def _later_fragments(fields: Fields) -> Mask:
    if not fields.has("fragment_offset"):
        return fields.where(False)
    offsets = fields.numbers("fragment_offset", parse_port)
    if not np.count_nonzero(offsets):
        return fields.where(False)
    offsets = fields.forgive("fragment_offset", offsets, "is no number")
    return fields.whole("fragment_offset", offsets, 0xFFFF) & _OFFSET_BITS > 0


def _is_first(fields: Fields) -> Mask:
    """Of the records with no offset above 0, those that are known to be a datagram's start."""
    declared = fields.format
    unsaid_is_whole = declared.protobuf and bool(declared.roles["fragmented"])
    return _gave(fields, "fragment_offset") | ~fields.truths("fragmented", fields.where(not unsaid_is_whole))


def _gave(fields: Fields, role: str) -> Mask:
    """Records that give the role a readable value, if only by leaving out a zero."""
    declared = fields.format
    is_flags = role == "tcp_flags"
    values = fields.numbers(
        role, flag_parser(declared.flag_notation, reverse=False) if is_flags else parse_port
    )
    given = np.isfinite(values) & (values >= 0)
    if declared.omits_zeros and declared.roles[role]:
        return given | np.isnan(values)
    return given


def _port(fields: Fields, role: str, portless: Mask) -> NDArray[np.uint16]:
    values = fields.numbers(role, parse_port)
    if np.count_nonzero(portless):
        values = np.where(portless, 0, values)
    return fields.whole(role, fields.forgive(role, values, "is no port number"), 65_535)


def _flags(
    fields: Fields, role: str, proto: NDArray[np.uint8], default: NDArray[np.uint8] | None = None
) -> NDArray[np.uint8]:
    notation = fields.format.flag_notation
    parse = flag_parser(notation, reverse=role == "reverse_tcp_flags")
    values = fields.numbers(role, parse, decimal=False)
    values = fields.forgive(role, values, "is no set of TCP flags")
    bits = fields.whole(role, values, 65_535)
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
