"""What a format's fields mean: from raw columns to one-way flows with scaled counts."""

from dataclasses import dataclass, replace

import numpy as np

from ctd_worker.flows.meaning import selection
from ctd_worker.flows.meaning.counts import Counts, read_counts, read_sampling, warn_of_announced_rates
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.meaning.headers import LayersOf, read_header, read_reverse_flags, sampled_headers
from ctd_worker.flows.meaning.path import read_path
from ctd_worker.flows.meaning.sizes import read_sizes
from ctd_worker.flows.meaning.times import read_times
from ctd_worker.flows.readers.cells import ABSENT, Floats, Mask, look_up
from ctd_worker.flows.records import Addresses, Flows
from ctd_worker.flows.settings import InputSettings


@dataclass(frozen=True, slots=True)
class Interpreted:
    flows: Flows
    """`origin` is the record's row. A record's reverse flow follows its forward one."""
    non_flow: int
    excluded: int


def interpret(fields: Fields, settings: InputSettings, layers_of: LayersOf) -> Interpreted:
    """Judge every record on its own. Those at fault are left in `fields.faults`."""
    exporter_rate = np.full(fields.count, ABSENT)
    if settings.exporter_rates or settings.exclude_exporters:
        exporter_rate = fields.first("exporter", lambda column: look_up(column, settings.rate_of_exporter))
    set_rate = np.where(np.isnan(exporter_rate), settings.sampling_rate or ABSENT, exporter_rate)
    other_kind = selection.other_kinds(fields)
    warn_of_announced_rates(fields, other_kind & np.isnan(set_rate))
    non_flow = fields.drop(other_kind)
    excluded = fields.drop((exporter_rate == 0) | selection.left_out(fields, settings))

    src, dst, unaddressed = _addresses(fields)
    rate, scale, has_rate = read_sampling(fields, set_rate)
    forward, reverse = read_counts(fields, rate / scale)
    ts, duration, received, lead = read_times(fields, settings.zone)
    header = read_header(fields, layers_of)
    size, framing = read_sizes(fields, forward, dst, header.proto)
    packets = forward.packets * scale
    averaged = fields.truths("averaged", packets > rate)
    flows = Flows(
        ts=ts,
        duration=np.fmax(duration, 0),
        src=src,
        dst=dst,
        packets=packets,
        bytes=forward.bytes * scale,
        sampling_rate=rate,
        origin=np.arange(fields.count),
        size=size,
        framing=framing,
        averaged=averaged,
        untimed=_untimed(fields, duration, averaged),
        has_rate=has_rate,
        received=received,
        lead=lead,
        sampled_header=fields.truths("from_header", sampled_headers(fields)),
        **header._asdict(),
        **read_path(fields)._asdict(),
    )
    answers = _answers(fields, flows, reverse, scale, duration) if reverse else None
    sent, answered = forward.any, reverse.any if reverse else np.False_
    non_flow += unaddressed + fields.drop(~(sent | answered))
    selection.warn_of_unnamed_exporters(fields, settings)
    selection.warn_of_repeats(fields, settings)
    sent &= fields.wanted
    if answers is None:
        return Interpreted(flows if sent.all() else flows.take(sent), non_flow, excluded)

    both = Flows.concatenate([flows.take(sent), answers.take(answered & fields.wanted)])
    return Interpreted(both.take(np.argsort(both.origin, kind="stable")), non_flow, excluded)


def _answers(fields: Fields, flows: Flows, counts: Counts, scale: Floats, duration: Floats) -> Flows:
    """The reverse direction of each record. `duration` is NaN where unknown."""
    size, framing = read_sizes(fields, counts, flows.src, flows.proto, reverse=True)
    packets, flags = counts.packets * scale, read_reverse_flags(fields, flows.proto, flows.tcp_flags)
    averaged = packets > flows.sampling_rate
    return replace(
        flows,
        src=flows.dst,
        dst=flows.src,
        sport=flows.dport,
        dport=flows.sport,
        packets=packets,
        bytes=counts.bytes * scale,
        tcp_flags=flags,
        size=size,
        framing=framing,
        averaged=averaged,
        has_flags=flags > 0,
        # The record tells the path of its forward direction alone.
        interface=np.zeros_like(flows.interface),
        source_asn=np.zeros_like(flows.source_asn),
        forwarding=np.zeros_like(flows.forwarding),
        untimed=_untimed(fields, duration, averaged),
    )


def _untimed(fields: Fields, duration: Floats, averaged: Mask) -> Mask:
    """Records of several packets that may have been gathered over any time. `duration` is NaN if unknown."""
    untimed = averaged & ~(duration > 0)
    if np.count_nonzero(untimed):
        untimed &= np.isnan(duration) | fields.where(fields.format.loses_duration)
        untimed &= ~(fields.where(fields.format.instant) | sampled_headers(fields))
    return fields.truths("untimed", untimed)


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
