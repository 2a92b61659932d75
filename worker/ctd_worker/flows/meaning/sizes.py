"""How long each record's packets were, and how far that may be from the IP length that routers match."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import IPV4_MAPPED
from ctd_worker.flows.meaning.counts import Counts
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.meaning.headers import sampled_headers
from ctd_worker.flows.meaning.protocols import TCP
from ctd_worker.flows.readers.cells import Floats, Mask
from ctd_worker.flows.records import FRAME_BYTES, MAX_SIZE, Addresses, mean_sizes

Sizes = tuple[NDArray[np.uint16], NDArray[np.uint8]]
"""The columns `size` and `framing` of `Flows`."""

_IPV4_HEADER, _IPV6_HEADER, _UDP_HEADER, _LONGEST_TCP_HEADER = 20, 40, 8, 60


def read_sizes(
    fields: Fields, counts: Counts, dst: Addresses, proto: NDArray[np.uint8], *, reverse: bool = False
) -> Sizes:
    """For one direction's `counts`, as the record gives them. A stated length is the forward direction's."""
    declared = fields.format
    size = mean_sizes(counts.bytes, counts.packets)
    framing = (~fields.where(declared.counts_ip_bytes)).view(np.uint8) * np.uint8(FRAME_BYTES)
    if declared.counts_payload and np.count_nonzero(payload := fields.where(declared.counts_payload)):
        # Some exporters put IP bytes into counters that are meant for payload, so the range covers both.
        headers = np.where(_is_ipv6(dst), _IPV6_HEADER, _IPV4_HEADER)
        headers += np.where(proto == TCP, _LONGEST_TCP_HEADER, _UDP_HEADER)
        known = payload & (counts.packets > 0) & ((size > 0) | (counts.bytes == 0))
        size, framing = _amended((size, framing), known, headers + size, headers)
    if reverse:
        return size, framing
    if fields.has("ip_bytes"):
        size, framing = _by_ip_bytes(fields, counts, _is_ipv6(dst), (size, framing))
    if fields.has("packet_size"):
        stated = np.rint(_optional(fields, "packet_size"))
        size = np.where(stated >= 0, fields.whole("packet_size", stated, MAX_SIZE), size)
    if fields.has("framing"):
        stated = _optional(fields, "framing")
        framing = np.where(stated >= 0, fields.whole("framing", stated, 255).astype(np.uint8), framing)
    return size, framing


def _by_ip_bytes(fields: Fields, counts: Counts, ipv6: Mask, otherwise: Sizes) -> Sizes:
    stated = _optional(fields, "ip_bytes")
    fields.refuse(stated < -1, "bad_counter", "ip_bytes", "is not a plain number of 0 or more")
    length = mean_sizes(np.fmax(stated, 0), counts.packets).astype(np.int64)
    # Beside a flow's counters, Telegraf's length is that of one packet, and so far too small for their sum.
    fits = (counts.packets == 1) | (otherwise[0] - length <= _IPV6_HEADER + FRAME_BYTES)
    known, framing = (length > 0) & fits, np.zeros(fields.count, np.int64)
    if np.count_nonzero(ipv6):
        # FastNetMon and Telegraf copy IPv6's length field, which leaves out the header. No frame adds as
        # much as that header, so the frame's length tells. Without one, the range covers both readings.
        spare = otherwise[0] - length
        doubtful = ipv6 & (spare == 0) & sampled_headers(fields)
        length += _IPV6_HEADER * (doubtful | (ipv6 & (spare >= _IPV6_HEADER)))
        framing += _IPV6_HEADER * doubtful
    return _amended(otherwise, known, length, framing)


def _amended(sizes: Sizes, rows: Mask, size: NDArray[Any], framing: NDArray[Any]) -> Sizes:
    """With other values in some rows, unless no IP packet is as long as that."""
    rows = rows & (size <= MAX_SIZE)
    return np.where(rows, size, sizes[0]).astype(np.uint16), np.where(rows, framing, sizes[1]).astype(
        np.uint8
    )


def _optional(fields: Fields, role: str) -> Floats:
    return fields.forgive(role, fields.numbers(role), "is no number")


def _is_ipv6(addresses: Addresses) -> Mask:
    return np.asarray((addresses[:, 0] != 0) | (addresses[:, 1] >> 32 != IPV4_MAPPED >> 32))
