"""How many packets and bytes each record stands for, in each direction."""

from typing import NamedTuple

import numpy as np

from ctd_worker.flows import limits
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.readers.cells import Floats, Mask, parse_number

_V5_RATE_MODULUS = 1 << 14
"""NetFlow v5 keeps a mode in the top two bits of its 16-bit sampling word."""
_LIMITS = {"packets": limits.MAX_PACKETS, "bytes": limits.MAX_BYTES, "rate": limits.MAX_SAMPLING_RATE}


class Counts(NamedTuple):
    packets: Floats
    bytes: Floats

    @property
    def any(self) -> Mask:
        return self.packets + self.bytes > 0


def read_sampling(fields: Fields, set_rate: Floats) -> tuple[Floats, Floats, Mask]:
    """Each record's sampling rate, the factor still to be applied to its counts, and `Flows.has_rate`.

    `set_rate` is the rate that a setting gives each record, or ABSENT. It beats the record's own.
    """
    unset = np.isnan(set_rate)
    stated = np.where(unset, _stated_rate(fields), set_rate) if unset.any() else set_rate
    rate = np.fmax(_checked(fields, "sampling_rate", stated, "rate"), 1)
    if fields.format.drops_sampling_space and (unset & (stated == 1) & fields.wanted).any():
        fields.warn(
            "rate of 1",
            "records state a sampling rate of 1. This collector also writes that for sampled IPFIX whose "
            "rate is in samplingPacketSpace (element 306), such as softflowd's, and attacks then look too "
            "small: set --exporter-rate or --sampling-rate to the true rate, even if that is 1",
        )
    factor = np.where(unset, 1, rate) if fields.format.scales_counts else rate
    has_rate = stated > 0 if fields.format.owes_rate else (stated != 0) | fields.format.scales_counts
    if not fields.has("scaled_by"):
        return rate, factor, has_rate
    applied = _checked(fields, "scaled_by", fields.numbers("scaled_by", _parse_factor), "rate")
    scaled = applied > 0
    return np.where(scaled, np.fmax(applied, 1), rate), np.where(scaled, 1, factor), has_rate | scaled


def _stated_rate(fields: Fields) -> Floats:
    """N, for one packet in N. IPFIX also says "take n, then skip m" and "take n out of m" (RFC 5477)."""
    rate = fields.numbers("sampling_rate")
    if (rate >= _V5_RATE_MODULUS).any():
        v5 = fields.any_of(fields.format.netflow_v5) & (rate > 0)
        rate = np.where(v5, np.fmax(rate, 0) % _V5_RATE_MODULUS, rate)
    if fields.has("sampling_space", "sampling_size"):
        space, size = (
            _checked(fields, role, fields.numbers(role), "rate")
            for role in ("sampling_space", "sampling_size")
        )
        rate = np.where((space > 0) & (rate > 0), 1 + space / np.fmax(rate, 1), rate) / np.fmax(size, 1)
    return rate


def warn_of_announced_rates(fields: Fields, announcements: Mask) -> None:
    """NetFlow v9 and IPFIX state the rate in option records, which some collectors do not apply."""
    if not announcements.any():
        return
    rates = _stated_rate(fields)[announcements & ~fields.any_of(fields.format.one_packet)]
    if fields.format.passes_options and (rates > 1).any():
        fields.warn(
            "announced rate",
            f"option records announce sampling of 1 in {np.nanmax(rates):.0f}. Flow records that state no "
            "rate of their own are not scaled by it: set --sampling-rate or --exporter-rate",
        )


def read_counts(fields: Fields, already_scaled_by: Floats) -> tuple[Counts, Counts | None]:
    """Counts as the record gives them, forward and (if any record has them) in reverse."""
    declared = fields.format
    sampled_packet = fields.any_of(declared.one_packet)

    def read(prefix: str) -> Counts:
        packets, octets = fields.numbers(f"{prefix}packets"), fields.numbers(f"{prefix}bytes")
        if declared.one_packet and not prefix:
            packets = np.where(sampled_packet, 1, packets)
        return Counts(
            _checked(fields, f"{prefix}packets", packets, "packets", already_scaled_by),
            _checked(fields, f"{prefix}bytes", octets, "bytes", already_scaled_by),
        )

    forward, reverse, leaving = read(""), None, np.zeros(fields.count, bool)
    if fields.has("egress_packets", "egress_bytes"):
        egress = read("egress_")
        leaving = ~_known(forward).any & _known(egress).any
        forward = Counts(*np.where(leaving, egress, forward))
    if fields.has("reverse_packets", "reverse_bytes", "total_packets", "total_bytes"):
        forward, reverse = _split(forward, read("reverse_"), read("total_"))
    if declared.needs_counts:
        uncounted = np.isnan(forward.packets) & np.isnan(forward.bytes)
        if uncounted.any():  # A firewall also reports connections that it opened or denied.
            uncounted &= ~fields.filled(declared.roles["firewall_event"])
        fields.refuse_lacking(uncounted, "packets", "counts")
    if reverse and not declared.equal_answers:
        reverse = _without_mirrors(fields, _known(forward), reverse, leaving)
    # Protobuf leaves out a field that is zero, and some exporters count only bytes.
    default = 0 if declared.roles["packets"] and (declared.protobuf or declared.needs_counts) else 1
    packets = np.where(np.isnan(forward.packets), default, forward.packets)
    return Counts(packets, np.fmax(forward.bytes, 0)), reverse


def _split(forward: Counts, reverse: Counts, total: Counts) -> tuple[Counts, Counts]:
    """Fill in either direction from the total of both. With neither given, the total went forward."""
    ahead, back, both = np.array(forward), np.array(reverse), np.array(total)
    back = np.where(np.isnan(back), np.maximum(both - ahead, 0), back)
    ahead = np.where(np.isnan(ahead), np.maximum(both - np.fmax(back, 0), 0), ahead)
    only_reverse = np.isnan(ahead).all(axis=0) & ~np.isnan(back).all(axis=0)
    return Counts(*np.where(only_reverse, 0, ahead)), _known(Counts(*back))


def _without_mirrors(fields: Fields, forward: Counts, reverse: Counts, leaving: Mask) -> Counts:
    """Reverse counters that equal the forward ones are the same packets, counted again as they left.

    A template may have only one of the two. Records that count only `leaving` packets are no surprise.
    """
    packets, octets = ((back == ahead) | (back == 0) for ahead, back in zip(forward, reverse, strict=True))
    mirrored = packets & octets & reverse.any
    if not mirrored.any():
        return reverse
    if (mirrored & fields.wanted & ~leaving).any():
        fields.warn(
            "mirrored counters",
            "records have reverse counters that equal their forward ones, as a FortiGate's do, so no "
            "answer is counted for them. If they are real, set `equal_answers = true` in a [mapping] table",
        )
    return Counts(*np.where(mirrored, 0, reverse))


def _known(counts: Counts) -> Counts:
    return Counts(np.fmax(counts.packets, 0), np.fmax(counts.bytes, 0))


def _parse_factor(text: str) -> float:
    return float(text == "true") if text in ("true", "false") else parse_number(text)


def _checked(fields: Fields, role: str, values: Floats, unit: str, factor: Floats | float = 1) -> Floats:
    """Refuse what is negative, unreadable or absurd, and make it harmless to compute with."""
    limit = _LIMITS[unit]
    negative, absurd = values < 0, values > limit * factor
    if not (negative | absurd).any():
        return values
    fields.refuse(negative, "bad_counter", role, "is not a plain number of 0 or more")
    fields.refuse(
        absurd, "bad_counter", role, f"is absurd (over {limit:,.0f}): check the collector's sampling"
    )
    return np.where(negative | absurd, 0, values)
