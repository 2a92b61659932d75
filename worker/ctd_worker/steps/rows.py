"""The layout of a slab's rows, chosen so that adding rows up is exact in any order.

A row holds the flows of one kind from one source to one destination, in fifteen 64-bit words: the two
addresses, five counts, two traits, two words of extremes and two of its path. Counts are floats on a binary
grid with a ceiling, so no sum is ever rounded. Traits describe the row's heaviest flow: its weight is in the
top bits, so that taking the maximum keeps them. Extremes are 16-bit fields that each keep their maximum; they
hold the kind as well, which is the same in all that is added up. The top field of the last word also holds
the `Details`: the framing above all else, so that the maximum keeps it, and marks that add up as a union.
The path is a third trait with the exporter and what it did, and a word of the input interface and source AS.
Where a row's flows took several paths, it is marked as *split*, and `paths` holds them.
Rows are stored column by column.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.records import FRAME_BYTES, Flows, mean_sizes
from ctd_worker.steps.keys import Indices, Keys, address_keys, combine
from ctd_worker.steps.kinds import KIND_BITS, SYN, TCP, Kinds, classify, ports_or_protocols

Rows = NDArray[np.uint64]

WIDTH = 15
SRC, DST, COUNTS = slice(0, 2), slice(2, 4), slice(4, 9)
SERVICE, TIMING, PORTS, KIND_AND_SIZES, EXPORTER, ENTRY = 9, 10, 11, 12, 13, 14

_ALL = slice(None)
_GRID = 64
MAX_COUNT = 2.0**52 / _GRID
_MAX_FIELD = 0xFFFF
_KIND_SHIFT, _MARKS_SHIFT, _FRAMING_SHIFT = 32, 32 + KIND_BITS, 56
_AVERAGED, _UNTIMED, _LACKS_FLAGS = 1, 2, 4
_MARKS = np.uint64((_AVERAGED | _UNTIMED | _LACKS_FLAGS) << _MARKS_SHIFT)
_FORWARDING_SHIFT, _SPLIT = 1, np.uint64(1)
_WEIGHTLESS = np.uint64((1 << 48) - 1)
_OLD_DETAILS = np.uint64(FRAME_BYTES << _FRAMING_SHIFT | (_AVERAGED | _LACKS_FLAGS) << _MARKS_SHIFT)
"""Rows of versions 1 and 2 did not say what their sizes meant, or whether they knew their flags."""


class Details(NamedTuple):
    """What each row's flows knew, shape (n,). `Flows` describes the columns of these names."""

    framing: NDArray[np.uint8]
    """The greatest."""
    averaged: NDArray[np.bool_]
    """Whether any was, as with `untimed`."""
    untimed: NDArray[np.bool_]
    has_flags: NDArray[np.bool_]
    """Whether all had."""


class RowPaths(NamedTuple):
    """The columns of `Flows` with these names."""

    exporter: NDArray[np.uint32]
    interface: NDArray[np.uint32]
    source_asn: NDArray[np.uint32]
    forwarding: NDArray[np.uint8]


def counts(rows: Rows) -> NDArray[np.float64]:
    """A view, shape (n, 5): packets and bytes in all, one step's share of each, and TCP connections begun."""
    return rows.view(np.float64)[:, COUNTS]


def pack(flows: Flows, steps: NDArray[np.float64], step_seconds: float) -> Rows:
    """One row for each flow. `steps` holds the step in which each ended."""
    rows = np.empty((len(flows), WIDTH), np.uint64, order="F")
    rows[:, SRC] = flows.src
    rows[:, DST] = flows.dst
    share = step_seconds / np.maximum(flows.duration, step_seconds)
    amounts = counts(rows).T
    amounts[0], amounts[1] = flows.packets, flows.bytes
    np.multiply(amounts[:2], share, out=amounts[2:4])
    opening = (flows.proto == TCP) & (
        (flows.tcp_flags & SYN > 0) | ((flows.tcp_flags == 0) & ~flows.has_flags)
    )
    # Without flags, only an unsampled record is known to be a whole connection.
    amounts[4] = (
        np.where(flows.tcp_flags > 0, flows.sampling_rate, flows.sampling_rate == 1) * opening * share
    )
    np.minimum(amounts, MAX_COUNT, out=amounts)
    # Sums this large have no bits below the grid, so adding and taking away rounds to it.
    amounts += MAX_COUNT
    amounts -= MAX_COUNT

    began = np.floor((flows.ts - flows.duration) / step_seconds)
    age = np.minimum(steps - began, _MAX_FIELD) * (share < 1)
    weight = _float_bits(amounts[2]) >> 16 << 48
    proto, sport, dport = (column.astype(np.uint64) for column in (flows.proto, flows.sport, flows.dport))
    rows[:, SERVICE] = weight | proto << 40 | sport << 24 | dport << 8 | flows.tcp_flags
    rows[:, TIMING] = weight | age.astype(np.uint64) << 32 | _float_bits(flows.sampling_rate)
    rows[:, EXPORTER] = (
        weight | flows.exporter.astype(np.uint64) << 16 | flows.forwarding << _FORWARDING_SHIFT
    )
    rows[:, ENTRY] = flows.interface.astype(np.uint64) << 32 | flows.source_asn
    kinds = classify(
        flows.proto, flows.sport, flows.dport, flows.tcp_flags, flows.size, flows.has_flags, flows.has_ports
    )
    _set_extremes(rows, kinds, flows.sport, ports_or_protocols(kinds, flows.dport, flows.proto), flows.size)
    marks = flows.averaged * np.uint8(_AVERAGED) | flows.untimed * np.uint8(_UNTIMED)
    marks |= ~flows.has_flags * np.uint8(_LACKS_FLAGS)
    details = flows.framing.astype(np.uint64) << _FRAMING_SHIFT - _MARKS_SHIFT | marks
    rows[:, KIND_AND_SIZES] |= details << _MARKS_SHIFT
    return rows


def from_version_1(old: Rows) -> Rows:
    """Rows of ten words, which had no kinds. Each takes that of its heaviest flow."""
    rows = np.zeros((len(old), WIDTH), np.uint64, order="F")
    rows[:, :8], rows[:, [SERVICE, TIMING]] = old[:, :8], old[:, 8:]
    protocol, sport, dport, flags = unpack_service(rows)
    packets, octets = counts(rows).T[:2]
    size, unknown = mean_sizes(octets, packets), np.zeros(len(rows), bool)
    kinds = classify(protocol, sport, dport, flags, size, unknown, unknown)
    _set_extremes(rows, kinds, sport, ports_or_protocols(kinds, dport, protocol), size)
    return from_version_2(rows)


def from_version_2(old: Rows) -> Rows:
    """Rows that had no `Details`. Their sizes are taken for means that may be those of frames."""
    rows = widened(old).copy("F")
    rows[:, KIND_AND_SIZES] |= _OLD_DETAILS
    return rows


def widened(stored: Rows) -> Rows:
    """Rows that were stored without their last words name no exporter."""
    if stored.shape[1] == WIDTH:
        return stored
    rows = np.zeros((len(stored), WIDTH), np.uint64, order="F")
    rows[:, : stored.shape[1]] = stored
    return rows


def take(rows: Rows, positions: Indices) -> Rows:
    return rows.T.take(positions, axis=1).T


def join(parts: Sequence[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else np.concatenate([part.T for part in parts], axis=1).T


def unpack_service(
    rows: Rows,
) -> tuple[NDArray[np.uint8], NDArray[np.uint16], NDArray[np.uint16], NDArray[np.uint8]]:
    """The protocol, source port, destination port and TCP flags of each row's heaviest flow."""
    word = rows[:, SERVICE]
    return (
        (word >> 40).astype(np.uint8),
        (word >> 24).astype(np.uint16),
        (word >> 8).astype(np.uint16),
        word.astype(np.uint8),
    )


def unpack_timing(rows: Rows) -> tuple[NDArray[np.uint16], NDArray[np.float32]]:
    """How many steps ago each row's heaviest flow began (0 if it fits in one), and its sampling rate."""
    word = rows[:, TIMING]
    return (word >> 32).astype(np.uint16), word.astype(np.uint32).view(np.float32)


def unpack_heaviest(rows: Rows) -> NDArray[np.float32]:
    """One step's packets of each row's heaviest flow, rounded down by less than 1%."""
    return (rows[:, TIMING] >> 48 << 16).astype(np.uint32).view(np.float32)


def unpack_exporters(rows: Rows) -> NDArray[np.uint32]:
    """The key of the exporter of each row's heaviest flow; 0 if it named none."""
    return (rows[:, EXPORTER] >> 16).astype(np.uint32)


def are_split(rows: Rows, places: Indices | slice = _ALL) -> NDArray[np.bool_]:
    return (rows[:, EXPORTER][places] & _SPLIT).astype(bool)


def path_words(rows: Rows, places: Indices | slice = _ALL) -> tuple[Keys, Keys]:
    """Two words that are the same for rows of the same path."""
    return rows[:, EXPORTER][places] & _WEIGHTLESS, rows[:, ENTRY][places]


def unpack_path(first: Keys, second: Keys) -> RowPaths:
    """From `path_words`. Those of a split row give the exporter and forwarding of its heaviest flow."""
    return RowPaths(
        exporter=(first >> 16).astype(np.uint32),
        interface=(second >> 32).astype(np.uint32),
        source_asn=second.astype(np.uint32),
        forwarding=(first >> _FORWARDING_SHIFT).astype(np.uint8),
    )


def unpack_kinds(rows: Rows) -> Kinds:
    return (rows[:, KIND_AND_SIZES] >> _KIND_SHIFT & (1 << KIND_BITS) - 1).view(np.int64)


def unpack_details(rows: Rows) -> Details:
    word = rows[:, KIND_AND_SIZES]
    marks = (word >> _MARKS_SHIFT).astype(np.uint8)
    return Details(
        framing=(word >> _FRAMING_SHIFT).astype(np.uint8),
        averaged=marks & _AVERAGED > 0,
        untimed=marks & _UNTIMED > 0,
        has_flags=marks & _LACKS_FLAGS == 0,
    )


def are_untimed(rows: Rows) -> NDArray[np.bool_]:
    """`Details.untimed` alone, which is asked of every step."""
    untimed: NDArray[np.bool_] = rows[:, KIND_AND_SIZES] & _UNTIMED << _MARKS_SHIFT > 0
    return untimed


def unpack_spans(rows: Rows) -> NDArray[np.int64]:
    """Shape (3, 2, n): the least and greatest source port, destination port and mean packet size."""
    words = (rows[:, PORTS] >> 32, rows[:, PORTS], rows[:, KIND_AND_SIZES])
    return np.array([_ends(word) for word in words])


def unpack_sizes(rows: Rows) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The last of `unpack_spans` alone."""
    return _ends(rows[:, KIND_AND_SIZES])


def stream_keys(rows: Rows) -> Keys:
    """A key for each row's source, destination and kind."""
    pairs = combine(address_keys(rows[:, SRC]), address_keys(rows[:, DST]))
    return pairs ^ unpack_kinds(rows).view(np.uint64)


def spread_over(rows: Rows, places: Indices, steps: Indices) -> Rows:
    """A copy in which the rows at `places` lasted so many `steps`, unless they had lasted longer.

    Its counts leave the grid, so it must not be added up again.
    """
    longer = steps > np.maximum(unpack_timing(rows)[0][places], 1)
    places, steps, spread = places[longer], steps[longer], rows.copy("F")
    amounts = counts(spread)
    share = np.minimum(amounts[places, 0] / steps / amounts[places, 2], 1)
    amounts[places, 2:] *= share[:, None]
    ageless = spread[places, TIMING] & ~np.uint64(_MAX_FIELD << 32)
    spread[places, TIMING] = ageless | np.minimum(steps, _MAX_FIELD).astype(np.uint64) << 32
    return spread


def has_one_connection(rows: Rows) -> NDArray[np.bool_]:
    """Whether all of each row's flows had the same ports."""
    ports = rows[:, PORTS]
    same: NDArray[np.bool_] = (~ports >> 16 ^ ports) & (_MAX_FIELD << 32 | _MAX_FIELD) == 0
    return same


def add_up(parts: Sequence[Rows], order: Indices, starts: NDArray[np.bool_]) -> Rows:
    """One row for each run of the joined parts' rows in this `order`; `starts` marks where the runs begin."""
    repeats = (~starts).nonzero()[0]
    rows = join(parts)
    sums, extra = take(rows, order.compress(starts)), take(rows, order.take(repeats))
    if not len(repeats):
        return sums
    targets = repeats - np.arange(1, len(repeats) + 1)
    add_counts(sums, targets, counts(extra))
    for trait in (SERVICE, TIMING):
        np.maximum.at(sums[:, trait], targets, extra[:, trait])
    _add_paths(sums, targets, extra)
    marks, more_marks = sums[:, KIND_AND_SIZES] & _MARKS, extra[:, KIND_AND_SIZES] & _MARKS
    # A union is slow, and few rows bring a mark that their sum lacks.
    fresh = (more_marks & ~marks.take(targets)).nonzero()[0]
    np.bitwise_or.at(marks, targets.take(fresh), more_marks.take(fresh))
    for word in (PORTS, KIND_AND_SIZES):
        fields, more = (np.ascontiguousarray(each[:, word]).view(np.uint16) for each in (sums, extra))
        np.maximum.at(fields, (4 * targets[:, None] + np.arange(4)).ravel(), more)
        sums[:, word] = fields.view(np.uint64)
    sums[:, KIND_AND_SIZES] |= marks
    return sums


def add_counts(sums: Rows, targets: Indices, amounts: NDArray[np.float64]) -> None:
    """Add each row of `amounts` to the counts of its target among `sums`."""
    totals = counts(sums).T
    for total, column in zip(totals, amounts.T, strict=True):
        total += np.bincount(targets, column, len(sums))
    np.minimum(totals, MAX_COUNT, out=totals)


def _add_paths(sums: Rows, targets: Indices, extra: Rows) -> None:
    exporters, entries = sums[:, EXPORTER], sums[:, ENTRY]
    own = exporters.take(targets)
    differences = (own ^ extra[:, EXPORTER]) & _WEIGHTLESS | entries.take(targets) ^ extra[:, ENTRY]
    split = targets.compress((differences | own & _SPLIT).astype(bool))
    np.maximum.at(exporters, targets, extra[:, EXPORTER])
    exporters[split] |= _SPLIT
    entries[split] = 0


def _set_extremes(
    rows: Rows, kinds: Kinds, sport: NDArray[np.uint16], dport: NDArray[np.uint16], size: NDArray[np.uint16]
) -> None:
    rows[:, PORTS] = _span(sport) << 32 | _span(dport)
    rows[:, KIND_AND_SIZES] = kinds.view(np.uint64) << _KIND_SHIFT | _span(size)


def _span(values: NDArray[np.uint16]) -> NDArray[np.uint64]:
    """Each value beside its complement, whose maximum gives the least value."""
    both: NDArray[np.uint64] = (~values).astype(np.uint64) << np.uint64(16) | values.astype(np.uint64)
    return both


def _ends(words: NDArray[np.integer]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The least and greatest value of the `_span` in each word's low half."""
    signed = words.view(np.int64)
    return ~signed >> 16 & _MAX_FIELD, signed & _MAX_FIELD


def _float_bits(values: NDArray[np.float64]) -> NDArray[np.uint64]:
    return values.astype(np.float32).view(np.uint32).astype(np.uint64)
