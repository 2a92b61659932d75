"""Kafka values of any known format, in any mixture, to flows.

What a value decodes to depends on that value and the settings alone. A few samples of a batch choose a quick
reader: for JSON, a msgspec type with the keys of most samples, and for protobuf, a walk over all messages
together in the samples' order of fields. Both are kept for the next batch. Whatever does not fit goes on to a
general reader. There is no compiled kernel, since reading is too small a part of the time to repay one.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows import limits
from ctd_worker.flows.diagnose import ask_for_mapping, breaks_limits, diagnose, impostor, is_binary
from ctd_worker.flows.framing.containers import Unpacker
from ctd_worker.flows.meaning.coverage import tell_sources, warn_of_unread
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.meaning.interpret import interpret
from ctd_worker.flows.notices import Notices
from ctd_worker.flows.readers.json_reader import JsonRecogniser
from ctd_worker.flows.readers.protobuf_reader import ProtobufReader
from ctd_worker.flows.readers.reader import RecordReader
from ctd_worker.flows.readers.table_reader import TableReader, table_for_header, table_for_line
from ctd_worker.flows.records import Flows
from ctd_worker.flows.rejects import Refusal, Reject
from ctd_worker.flows.settings import InputSettings
from ctd_worker.flows.values import Values

_LEVELS = 4
"""A value, and up to three containers inside one another: an array of envelopes of lines."""
_SAMPLES = 12
_TOMBSTONE = Refusal("empty", "a tombstone: the message has no value")
_TOO_MANY = Refusal("too_large", f"more than {limits.MAX_RECORDS_PER_VALUE:,} records in one value")


@dataclass(frozen=True, slots=True)
class Decoded:
    """Every record of a batch is in exactly one of the first four fields. Both lists are in input order."""

    flows: Flows
    rejects: list[Reject]
    non_flow: int
    """Sound records that tell of no traffic between two hosts: markers, option records, ARP, other logs."""
    excluded: int
    """Records that a setting leaves out."""
    format: str | None
    """That of most records; None if none was recognised."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Values with their places in the input."""

    values: Sequence[bytes]
    places: NDArray[np.int64]
    """Shape (n, levels): the origin, then the value's index in each container that it came out of."""

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Sequence[int]) -> "Batch":
        return Batch([self.values[row] for row in rows], self.places[list(rows)])

    def without(self, rows: Sequence[int]) -> "Batch":
        """All but some rows, which ascend."""
        if not rows:
            return self
        values = list(self.values)
        for row in reversed(rows):
            del values[row]
        return Batch(values, np.delete(self.places, rows, axis=0))


class Tally:
    """Gathers the outcomes of a batch's records, which are read format by format, back into input order."""

    def __init__(self, settings: InputSettings, notices: Notices) -> None:
        self.non_flow = 0
        self._notices = notices
        self._settings = settings
        self._excluded = 0
        self._parts: list[tuple[Flows, NDArray[np.int64]]] = []
        self._rejects: list[tuple[list[int], Reject]] = []
        self._formats: Counter[str] = Counter()

    def attempt(self, reader: RecordReader, batch: Batch) -> dict[int, Refusal | None]:
        """Take in what the reader can read of the batch, and return the rest."""
        reading = reader.read(batch.values)
        rows = np.arange(len(batch))
        if reading.unread:
            rows = np.delete(rows, list(reading.unread))
        if len(rows):
            fields = Fields(reader.format, reading, len(rows), self._notices)
            result = interpret(
                fields, self._settings, lambda some: reader.layers(batch.take(rows[some].tolist()).values)
            )
            self._parts.append((result.flows, batch.places.take(rows.take(result.flows.origin), axis=0)))
            self.non_flow += result.non_flow
            self._excluded += result.excluded
            self._formats[reader.format.name] += len(rows)
            tell_sources(fields)
            warn_of_unread(fields, self._settings, lambda row: reader.names(batch.values[rows[row]]))
            for row, fault in fields.faults.items():
                self.refuse(batch, rows[row], _explained(fault, reader, batch.values[rows[row]]))
        return reading.unread

    def read(self, reader: RecordReader, batch: Batch) -> None:
        """Take in a batch that is known to be the reader's."""
        for row, refusal in self.attempt(reader, batch).items():
            if refusal is None:
                self.non_flow += 1
            else:
                self.refuse(batch, row, refusal)

    def refuse(self, batch: Batch, row: int, refusal: Refusal, *, tombstone: bool = False) -> None:
        place = batch.places[row].tolist()
        self._rejects.append((place, Reject(place[0], *refusal, None if tombstone else batch.values[row])))

    def result(self) -> Decoded:
        parts = [replace(flows, origin=places[:, 0].copy()) for flows, places in self._parts]
        flows = parts[0] if len(parts) == 1 else Flows.concatenate([_NO_FLOWS, *parts])
        if len(parts) > 1:
            flows = flows.take(np.lexsort(np.concatenate([places for _, places in self._parts]).T[::-1]))
        rejects = [reject for _, reject in sorted(self._rejects, key=lambda entry: entry[0])]
        commonest = max(self._formats, key=self._formats.__getitem__, default=None)
        return Decoded(flows, rejects, self.non_flow, self._excluded, commonest)


_NO_FLOWS = Flows(
    ts=np.zeros(0),
    duration=np.zeros(0),
    packets=np.zeros(0),
    bytes=np.zeros(0),
    sampling_rate=np.zeros(0),
    src=np.zeros((0, 2), np.uint64),
    dst=np.zeros((0, 2), np.uint64),
    proto=np.zeros(0, np.uint8),
    sport=np.zeros(0, np.uint16),
    dport=np.zeros(0, np.uint16),
    tcp_flags=np.zeros(0, np.uint8),
    origin=np.zeros(0, np.int64),
)


class Decoder:
    """What a value decodes to depends on the value and the settings alone, never on other values."""

    def __init__(self, settings: InputSettings, notices: Notices | None = None) -> None:
        """Without `notices`, they go to the log."""
        self._notices = notices or Notices()
        self._settings = settings
        self._json = JsonRecogniser(settings.formats)
        self._protobuf = [ProtobufReader(declared) for declared in settings.formats if declared.protobuf]
        self._headerless = [declared for declared in settings.formats if declared.columns]
        self._proven: dict[int, RecordReader | None] = {}
        """By level, the guess that read nearly all of the last batch."""

    def decode(self, values: Sequence[bytes | None], origins: Sequence[int] | None = None) -> Decoded:
        """Never raises for bad input. `origins` ascend; by default they are the values' indices."""
        tally = Tally(self._settings, self._notices)
        places = np.zeros((len(values), _LEVELS), np.int64)
        places[:, 0] = np.arange(len(values)) if origins is None else np.fromiter(origins, np.int64)
        batch = _screen(Values.of(values), places, tally)
        for level in range(1, _LEVELS + 1):
            if len(batch):
                batch = self._read_records(batch, level, tally)
            if len(batch):
                batch = self._open(batch, level, tally)
        return tally.result()

    def _read_records(self, batch: Batch, level: int, tally: Tally) -> Batch:
        """Read the values that are single records, and return the others."""
        offered = len(batch)
        if likeliest := self._proven.get(level) or self._likeliest(batch.values):
            batch = batch.take(list(tally.attempt(likeliest, batch)))
        self._proven[level] = likeliest if len(batch) * _SAMPLES < offered else None
        if not len(batch):
            return batch
        groups: defaultdict[RecordReader | None, list[int]] = defaultdict(list)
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

    def _likeliest(self, values: Sequence[bytes]) -> RecordReader | None:
        """A guess that saves recognising each value. A reader takes only what would be routed to it."""
        samples = values[:: len(values) // _SAMPLES + 1]
        if 2 * sum(map(is_binary, samples)) > len(samples):
            return self._protobuf[0] if self._protobuf else None
        return self._json.reader_for_most(samples)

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
        line_reader = None if rest else table_for_line(first, self._headerless)
        if line_reader and line_reader.format.line_pattern:
            return line_reader, [first]
        if reader := table_for_header(first, self._settings.formats):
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
    def _unpacker(self) -> Unpacker:
        return Unpacker(self._settings.all_formats)

    @cached_property
    def _any_format(self) -> "Decoder":
        return Decoder(replace(self._settings, format="auto"), Notices.silent())


def _explained(fault: Refusal, reader: RecordReader, value: bytes) -> Refusal:
    """A fault with its remedy."""
    if fault.reason == "missing_field" and (advice := reader.format.advice):
        fault = Refusal(fault.reason, f"{fault.detail}: {advice}")
    elif fault.reason == "missing_field" and (names := tuple(reader.names(value))):
        fault = Refusal(fault.reason, f"{fault.detail}. It comes {ask_for_mapping(names)}")
    return impostor(value) or fault


def _screen(values: Values, places: np.ndarray, tally: Tally) -> Batch:
    """Refuse tombstones and whatever breaks the limits before any parser sees it."""
    batch = Batch(values, places)
    refused = []
    # Sound JSON takes two bytes for each level of nesting.
    for row in np.flatnonzero(values.tombstones | (values.sizes > 2 * limits.MAX_NESTING)).tolist():
        tombstone = values.tombstones[row]
        if refusal := _TOMBSTONE if tombstone else breaks_limits(values[row]):
            tally.refuse(batch, row, refusal, tombstone=tombstone)
            refused.append(row)
    return batch.without(refused)


def _inside(batch: Batch, level: int, entries: Sequence[tuple[int, int, bytes]]) -> Batch:
    """A batch of pieces, each given with its container's row and its own index there."""
    places = batch.places[[row for row, _, _ in entries]]
    places[:, min(level, _LEVELS - 1)] += np.array([index for _, index, _ in entries], np.int64)
    return Batch([piece for _, _, piece in entries], places)
