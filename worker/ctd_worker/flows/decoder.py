"""Kafka values of any known format, in any mixture, to flows."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ctd_worker.flows import limits
from ctd_worker.flows.decoded import Batch, Decoded, Tally
from ctd_worker.flows.diagnose import breaks_limits, diagnose, is_binary
from ctd_worker.flows.framing.containers import Unpacker
from ctd_worker.flows.readers.json_reader import JsonRecogniser
from ctd_worker.flows.readers.protobuf_reader import ProtobufReader
from ctd_worker.flows.readers.reader import Reader, Refusal
from ctd_worker.flows.readers.table_reader import TableReader, table_for_header, table_for_line
from ctd_worker.flows.settings import InputSettings

__all__ = ["Decoded", "Decoder"]

_LEVELS = 4
"""A value, and up to three containers inside one another: an array of envelopes of lines."""
_VOTERS = 7
_TOMBSTONE = Refusal("empty", "a tombstone: the message has no value")
_TOO_MANY = Refusal("too_large", f"more than {limits.MAX_RECORDS_PER_VALUE:,} records in one value")


class Decoder:
    """Keeps nothing between batches: what a value decodes to depends on the value and the settings alone."""

    def __init__(self, settings: InputSettings) -> None:
        self._settings = settings
        self._json = JsonRecogniser(settings.formats)
        self._protobuf = [ProtobufReader(declared) for declared in settings.formats if declared.protobuf]
        self._unpacker = Unpacker(settings.all_formats)

    def decode(self, values: Sequence[bytes | None], origins: Sequence[int] | None = None) -> Decoded:
        """Never raises for bad input. `origins` ascend; by default they are the values' indices."""
        tally = Tally(self._settings)
        places = np.zeros((len(values), _LEVELS), np.int64)
        places[:, 0] = np.arange(len(values)) if origins is None else np.fromiter(origins, np.int64)
        batch = _screen(values, places, tally)
        for level in range(1, _LEVELS + 1):
            if len(batch):
                batch = self._open(self._read_records(batch, tally), level, tally)
        return tally.result()

    def _read_records(self, batch: Batch, tally: Tally) -> Batch:
        """Read the values that are single records, and return the others."""
        if likeliest := self._likeliest(batch.values):
            batch = batch.take(list(tally.attempt(likeliest, batch)))
        groups: defaultdict[Reader | None, list[int]] = defaultdict(list)
        for row, value in enumerate(batch.values):
            groups[self._json.reader_for(value)].append(row)
        others = groups.pop(None, [])
        for reader, rows in groups.items():
            assert reader is not None
            tally.read(reader, batch.take(rows))

        binary = [row for row in others if is_binary(batch.values[row])]
        text = set(others).difference(binary)
        for reader in self._protobuf:
            if binary and reader is not likeliest:
                binary = [binary[row] for row in tally.attempt(reader, batch.take(binary))]
        return batch.take(sorted([*text, *binary]))

    def _likeliest(self, values: Sequence[bytes]) -> Reader | None:
        """A guess that saves recognising each value. A reader takes only what would be routed to it."""
        votes = Counter(
            self._json.reader_for(value)
            or (self._protobuf[0] if self._protobuf and is_binary(value) else None)
            for value in values[:: len(values) // _VOTERS + 1]
        )
        return votes.most_common(1)[0][0]

    def _open(self, batch: Batch, level: int, tally: Tally) -> Batch:
        """Read delimited text, refuse what is nothing known, and return the contents of containers."""
        tables: defaultdict[TableReader, list[tuple[int, int, bytes]]] = defaultdict(list)
        contents: list[tuple[int, int, bytes]] = []
        unknown = []
        for row, value in enumerate(batch.values):
            if table := self._table(value):
                reader, lines = table
                tally.non_flow += not lines
                tables[reader] += [(row, index, line) for index, line in enumerate(lines)]
            elif level == _LEVELS or (pieces := self._unpacker.unpack(value)) is None:
                unknown.append(row)
            elif len(pieces) > limits.MAX_RECORDS_PER_VALUE:
                tally.refuse(batch, row, _TOO_MANY)
            else:
                contents += [(row, index, piece) for index, piece in enumerate(pieces)]
        for reader, entries in tables.items():
            if entries:
                tally.read(reader, _inside(batch, level, entries))
        self._refuse(batch.take(unknown), tally)
        return _inside(batch, level, contents)

    def _table(self, value: bytes) -> tuple[TableReader, list[bytes]] | None:
        """The reader and lines of a value that is one line of declared columns, or begins with a header."""
        first, _, rest = value.strip().partition(b"\n")
        if first[:1] in b"{[" or is_binary(first):
            return None
        formats = self._settings.formats
        line_reader = None if rest else table_for_line(first, formats)
        if line_reader and line_reader.format.line_pattern:
            return line_reader, [first]
        if reader := table_for_header(first, formats):
            lines = list(filter(bytes.strip, rest.splitlines()))
            return (reader, lines) if len(lines) <= limits.MAX_RECORDS_PER_VALUE else None
        return (line_reader, [first]) if line_reader else None

    def _refuse(self, batch: Batch, tally: Tally) -> None:
        named = self._settings.format
        actuals = [None] * len(batch) if named == "auto" else self._any_format.formats_of(batch.values)
        for row, actual in enumerate(actuals):
            wrong = Refusal("wrong_format", f"this is {actual}, not {named}: use --format {actual} or auto")
            tally.refuse(batch, row, wrong if actual else diagnose(batch.values[row]))

    def formats_of(self, values: Sequence[bytes]) -> list[str | None]:
        """The name of the format of each value that is one record."""
        readers = [self._json.reader_for(value) or (self._table(value) or [None])[0] for value in values]
        binary = self.protobuf_formats_of(values)
        return [reader.format.name if reader else name for reader, name in zip(readers, binary, strict=True)]

    def protobuf_formats_of(self, values: Sequence[bytes]) -> list[str | None]:
        names: list[str | None] = [None] * len(values)
        binary = [row for row, value in enumerate(values) if is_binary(value)]
        for reader in self._protobuf if binary else ():
            unread = reader.read([values[row] for row in binary]).unread
            for index, row in enumerate(binary):
                names[row] = names[row] or (None if index in unread else reader.format.name)
        return names

    @cached_property
    def _any_format(self) -> "Decoder":
        return Decoder(replace(self._settings, format="auto"))


def _screen(values: Sequence[bytes | None], places: np.ndarray, tally: Tally) -> Batch:
    """Refuse tombstones and whatever breaks the limits before any parser sees it."""
    filled: Sequence[bytes] = values  # type: ignore[assignment]
    try:
        sizes = np.fromiter(map(len, filled), np.int64, len(values))
    except TypeError:
        filled = [value or b"" for value in values]
        sizes = np.fromiter(map(len, filled), np.int64, len(values))
    batch = Batch(filled, places)
    refused = []
    # Sound JSON takes two bytes for each level of nesting.
    for row in np.flatnonzero((sizes == 0) | (sizes > 2 * limits.MAX_NESTING)).tolist():
        if refusal := _TOMBSTONE if values[row] is None else breaks_limits(filled[row]):
            tally.refuse(batch, row, refusal, tombstone=values[row] is None)
            refused.append(row)
    return batch.without(refused)


def _inside(batch: Batch, level: int, entries: Sequence[tuple[int, int, bytes]]) -> Batch:
    """A batch of pieces, each given with its container's row and its own index there."""
    places = batch.places[[row for row, _, _ in entries]]
    places[:, min(level, _LEVELS - 1)] += np.array([index for _, index, _ in entries], np.int64)
    return Batch([piece for _, _, piece in entries], places)
