"""Flow records as numpy columns: what every decoder yields.

What collectors' records know of their packets:
- FastNetMon's JSON and Telegraf's sFlow give IP lengths. Counters of payload get the longest headers added.
- The framing is 0 for IP lengths, NetFlow v5 and v9, Zeek and AWS, and 26 for sFlow, IPFIX and whatever does
  not say.
- Zero flags are real in sampled headers from goflow2, sfacctd, Telegraf and FastNetMon, and so are zero
  ports, except from sfacctd. Those headers come from sFlow and mirror ports, and no flow cache held them
  back.
- Any other record without a duration is untimed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Addresses = NDArray[np.uint64]
"""Shape (n, 2): the high and low halves of IPv6 addresses. IPv4 is held as ::ffff:a.b.c.d."""

FRAME_BYTES = 26
"""The most that Ethernet adds to an IP packet: its header, two VLAN tags and its checksum."""
MAX_SIZE = 0xFFFF
UNREPORTED, FORWARDED, DROPPED = range(3)
"""What the exporter says that it did with the packets."""
_AS_NATIVE: Any = None


def mean_sizes(octets: NDArray[np.float64], packets: NDArray[np.float64]) -> NDArray[np.uint16]:
    """Whole bytes a packet. 0, for unknown, without packets or where no IP packet could be so long."""
    sizes = np.rint(octets / np.where(packets, packets, np.inf))
    sizes[sizes > MAX_SIZE] = 0
    return sizes.astype(np.uint16)


@dataclass(frozen=True, slots=True)
class Flows:
    """One-way flow records, one row each, in the order in which they were read.

    The columns after `origin` may be left out. They then are those of a native record without them.
    """

    ts: NDArray[np.float64]
    """When the flow ended, in epoch seconds. NaN where the record gives no time."""
    duration: NDArray[np.float64]
    """Seconds that the flow reaches back from `ts`; 0 where unknown."""
    src: Addresses
    dst: Addresses
    packets: NDArray[np.float64]
    """Already scaled by the sampling rate, as `bytes` is."""
    bytes: NDArray[np.float64]
    """0 where unknown."""
    sampling_rate: NDArray[np.float64]
    """The factor by which the counts were scaled; at least 1."""
    proto: NDArray[np.uint8]
    """0 where unknown, as with the ports and flags."""
    sport: NDArray[np.uint16]
    dport: NDArray[np.uint16]
    tcp_flags: NDArray[np.uint8]
    origin: NDArray[np.int64]
    """The index of the record's message in its batch, or its line number in a file."""
    size: NDArray[np.uint16] = _AS_NATIVE
    """The mean bytes of a packet, 0 where unknown. The mean IP length is from `size - framing` to `size`."""
    framing: NDArray[np.uint8] = _AS_NATIVE
    """The most bytes by which `size` may exceed the IP length. Unless it is 0, padding may come on top."""
    averaged: NDArray[np.bool_] = _AS_NATIVE
    """The exporter saw more than one packet, so `size` is only a mean."""
    has_flags: NDArray[np.bool_] = _AS_NATIVE
    """`tcp_flags` is known: some are set, or a sampled TCP header had none."""
    has_ports: NDArray[np.bool_] = _AS_NATIVE
    """The ports are known: one is not 0, or a TCP or UDP packet that is no later fragment had both at 0."""
    untimed: NDArray[np.bool_] = _AS_NATIVE
    """Several packets with no duration, which a flow cache may have gathered for as long as its timeout."""
    exporter: NDArray[np.uint32] = _AS_NATIVE
    """The key that `exporters.identify` gives; 0 where the record names none."""
    has_rate: NDArray[np.bool_] = _AS_NATIVE
    """False where a sampling rate is due and nothing gives one, so that the counts may be far too small."""
    received: NDArray[np.float64] = _AS_NATIVE
    """When the collector received the record, in epoch seconds. NaN where unknown."""
    sampled_header: NDArray[np.bool_] = _AS_NATIVE
    """The collector made it from a packet's header, as with sFlow, and no flow cache held it back."""
    lead: NDArray[np.float64] = _AS_NATIVE
    """Where `ts` is the receipt because the stated end was far later: by how many seconds. Else 0."""
    interface: NDArray[np.uint32] = _AS_NATIVE
    """The input interface: its index, or the key that `exporters.identify_interface` gives; 0 if unknown."""
    source_asn: NDArray[np.uint32] = _AS_NATIVE
    """0 where unknown."""
    forwarding: NDArray[np.uint8] = _AS_NATIVE
    """UNREPORTED, FORWARDED or DROPPED. Dropped packets count like any others."""
    exporter_names: Mapping[int, str] = field(default_factory=dict)
    """No column: the address or name for each key but 0 in `exporter`, and perhaps for others."""
    interface_names: Mapping[int, str] = field(default_factory=dict)
    """Likewise, for the interfaces that have a name in place of an index."""

    def __post_init__(self) -> None:
        if self.size is _AS_NATIVE:
            object.__setattr__(self, "size", mean_sizes(self.bytes, self.packets))
        if self.framing is _AS_NATIVE:
            object.__setattr__(self, "framing", np.zeros(len(self), np.uint8))
        if self.averaged is _AS_NATIVE:
            object.__setattr__(self, "averaged", self.packets > self.sampling_rate)
        if self.has_flags is _AS_NATIVE:
            object.__setattr__(self, "has_flags", self.tcp_flags > 0)
        if self.has_ports is _AS_NATIVE:
            object.__setattr__(self, "has_ports", (self.sport | self.dport) > 0)
        for name in ("untimed", "sampled_header"):
            if getattr(self, name) is _AS_NATIVE:
                object.__setattr__(self, name, np.zeros(len(self), bool))
        for name in ("exporter", "interface", "source_asn"):
            if getattr(self, name) is _AS_NATIVE:
                object.__setattr__(self, name, np.zeros(len(self), np.uint32))
        if self.forwarding is _AS_NATIVE:
            object.__setattr__(self, "forwarding", np.zeros(len(self), np.uint8))
        if self.has_rate is _AS_NATIVE:
            object.__setattr__(self, "has_rate", np.ones(len(self), bool))
        if self.lead is _AS_NATIVE:
            object.__setattr__(self, "lead", np.zeros(len(self)))
        if self.received is _AS_NATIVE:
            object.__setattr__(self, "received", np.full(len(self), np.nan))

    def __len__(self) -> int:
        return len(self.ts)

    def take(self, rows: NDArray[Any] | slice) -> Self:
        """Select rows by mask, indices or slice."""
        if isinstance(rows, slice):
            columns = [column[rows] for column in _columns(self)]
        else:
            # Several times as quick as indexing, above all for the addresses.
            indices = np.flatnonzero(rows) if rows.dtype == bool else rows
            columns = [column.take(indices, axis=0) for column in _columns(self)]
        columns += [self.exporter_names, self.interface_names]
        return type(self)(*columns)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join one or more batches in order."""
        joined = map(np.concatenate, zip(*map(_columns, parts), strict=True))
        columns: dict[str, Any] = dict(zip(COLUMNS, joined, strict=True))
        return cls(
            **columns,
            exporter_names=_joined_names([part.exporter_names for part in parts], columns["exporter"]),
            interface_names=_joined_names([part.interface_names for part in parts], columns["interface"]),
        )


def _joined_names(parts: Sequence[Mapping[int, str]], keys: NDArray[np.uint32]) -> dict[int, str]:
    names = {key: name for part in parts for key, name in part.items()}
    if len(names) <= len(keys):
        return names
    # A remainder that is joined to batch after batch must not gather every name that ever came.
    return {key: names[key] for key in keys.tolist() if key in names}


COLUMNS = tuple(column.name for column in fields(Flows) if not column.name.endswith("_names"))
_columns = attrgetter(*COLUMNS)
