"""Files of flow records, streamed in bounded memory."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from ctd_worker.flows import limits
from ctd_worker.flows.decoder import Batch, Decoded, Decoder, Tally
from ctd_worker.flows.diagnose import diagnose, is_binary, unsupported_encoding
from ctd_worker.flows.formats.guessing import draft_mapping, list_fields
from ctd_worker.flows.framing.boundaries import is_document, split_frames, split_lines, split_objects
from ctd_worker.flows.framing.compression import decompressed
from ctd_worker.flows.framing.text import detect_encoding, to_utf8
from ctd_worker.flows.notices import Notices
from ctd_worker.flows.readers.table_reader import TableReader, likely_delimiters, split_line, table_for_header
from ctd_worker.flows.rejects import InputError, quote
from ctd_worker.flows.settings import InputSettings

_CHUNK_BYTES = 1 << 19
_HEAD_LINES = 50
"""How far down a header or a first sound record is looked for."""
_ZEEK_PREAMBLE = 6
"""The lines of a Zeek log above its header."""
_ADDRESS = re.compile(r"\d+(\.\d+){3}|[\da-f]*(:[\da-f]*){3,}")
_TITLE = re.compile(rb"\A[^\n{\[]*+\n")
_ZEEK_PATH = re.compile(rb"#path\t(\w+)")


def read_file(stream: BinaryIO, settings: InputSettings, notices: Notices | None = None) -> Iterator[Decoded]:
    """Decode a file, compressed or not, batch by batch. The stream need not be seekable.

    Origins are line numbers, or in a file of protobuf the messages' numbers, from 1.
    Raises InputError for a problem with the file as a whole; an empty file yields nothing.
    """
    notices = notices or Notices()
    head, chunks = _peek(_gather(decompressed(stream, _CHUNK_BYTES)))
    any_format = Decoder(replace(settings, format="auto"), Notices.silent())
    encoding = detect_encoding(head)
    if encoding == "utf-8":
        frames = split_frames(head[:4096])[0][:4]
        if any(any_format.protobuf_formats_of(frames)):
            yield from _read_frames(chunks, Decoder(settings, notices))
            return
        if advice := unsupported_encoding(head):
            raise InputError(f"the file looks like {advice}")

    head, chunks = _peek(to_utf8(chunks, encoding))
    lines = list(islice(filter(bytes.strip, head.splitlines()), _HEAD_LINES))
    decoder = Decoder(_one_suricata_log(settings, head), notices)
    # A title or a code fence may stand above a document. It is refused as a record of its own.
    if is_document(_TITLE.sub(b"", head, count=1)):
        yield from _read_document(chunks, decoder)
    elif any(_heads_table(line, lines[at + 1 :], settings) for at, line in enumerate(lines)):
        yield from _read_table(_numbered(chunks), settings, notices)
    elif any(line.lstrip().startswith(b"{") for line in lines) or any_format.decode(lines).format:
        for numbers, batch in _numbered(chunks):
            yield decoder.decode(batch, numbers)
    elif lines:
        raise InputError(_why_unreadable(head, lines))


def _peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    head = next(chunks, b"")
    return head, chain([head], chunks)


def _gather(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Full chunks, however a pipe or a decompressor divides its output. An error comes after the data."""
    chunk = bytearray()
    try:
        for piece in pieces:
            chunk += piece
            if len(chunk) >= _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
    except InputError:
        if chunk:
            yield bytes(chunk)
        raise
    if chunk:
        yield bytes(chunk)


def _numbered(chunks: Iterable[bytes]) -> Iterator[tuple[Sequence[int], list[bytes]]]:
    """Batches of the lines that are not blank, with their numbers."""
    seen = 0
    for lines in split_lines(chunks):
        numbers: Sequence[int] = range(seen + 1, seen + 1 + len(lines))
        seen += len(lines)
        if not all(map(bytes.strip, lines)):
            numbers = [number for number, line in zip(numbers, lines, strict=True) if line.strip()]
            lines = list(filter(bytes.strip, lines))
        if lines:
            yield numbers, lines


def _one_suricata_log(settings: InputSettings, head: bytes) -> InputSettings:
    """Suricata logs the same traffic twice if both its flow and its netflow log are on."""
    kinds = set(re.findall(rb'"event_type"\s*:\s*"(flow|netflow)"', head))
    if len(kinds) == 2 and settings.format in ("auto", "suricata") and settings.mapping is None:
        return replace(settings, format="suricata-flow")
    return settings


def _read_frames(chunks: Iterable[bytes], decoder: Decoder) -> Iterator[Decoded]:
    rest, seen = b"", 0
    for chunk in chunks:
        frames, rest = split_frames(rest + chunk)
        yield decoder.decode(frames, range(seen + 1, seen + 1 + len(frames)))
        seen += len(frames)
        if len(rest) > limits.MAX_VALUE_BYTES:
            raise InputError(f"the length prefix of message {seen + 1} is damaged, so the rest is unreadable")
    if rest:
        yield decoder.decode([rest], [seen + 1])


def _read_document(chunks: Iterable[bytes], decoder: Decoder) -> Iterator[Decoded]:
    numbers: list[int] = []
    objects: list[bytes] = []
    size = 0
    for number, piece in split_objects(chunks):
        numbers.append(number)
        objects.append(piece)
        size += len(piece)
        if size >= _CHUNK_BYTES:
            yield _renumbered(decoder.decode(objects), numbers)
            numbers, objects, size = [], [], 0
    if objects:
        yield _renumbered(decoder.decode(objects), numbers)


def _renumbered(decoded: Decoded, numbers: list[int]) -> Decoded:
    """Objects may share a line, so line numbers alone would not keep them in order."""
    flows = replace(decoded.flows, origin=np.array(numbers)[decoded.flows.origin])
    rejects = [replace(reject, origin=numbers[reject.origin]) for reject in decoded.rejects]
    return replace(decoded, flows=flows, rejects=rejects)


def _is_header(line: bytes, settings: InputSettings) -> bool:
    return table_for_header(line, settings.all_formats) is not None


def _heads_table(line: bytes, below: list[bytes], settings: InputSettings) -> bool:
    """Prose can hold the words src and dst too, so names between spaces need a row that fits them."""
    table = table_for_header(line, settings.all_formats)
    return table is not None and (
        table.delimiter != " " or not below or len(table.read(below).unread) < len(below)
    )


def _read_table(
    batches: Iterable[tuple[Sequence[int], list[bytes]]], settings: InputSettings, notices: Notices
) -> Iterator[Decoded]:
    """Lines above the first header are titles. Files that were joined may bring new headers."""
    table: TableReader | None = None
    above: list[bytes] = []
    for numbers, lines in batches:
        tally = Tally(settings, notices)
        start = 0
        for end in [*_header_rows(lines, table, settings), len(lines)]:
            if table and start < end:
                batch = Batch(lines[start:end], np.fromiter(numbers[start:end], np.int64)[:, None])
                # Only the line that was carried over from earlier chunks can be this long.
                if len(batch.values[0]) > limits.MAX_VALUE_BYTES:
                    tally.refuse(batch, 0, diagnose(batch.values[0]))
                    batch = batch.without([0])
                if len(batch):
                    tally.read(table, batch)
            if end < len(lines):
                table = _table_under(lines[end], numbers[end], settings)
                table = _with_zeek_path(table, [*above, *lines[:end][-_ZEEK_PREAMBLE:]][-_ZEEK_PREAMBLE:])
            start = end + 1
        above = [*above, *lines[-_ZEEK_PREAMBLE:]][-_ZEEK_PREAMBLE:]
        yield tally.result()


def _with_zeek_path(table: TableReader, above: list[bytes]) -> TableReader:
    """Zeek's TSV names its log above the header, where its JSON has the field `_path`."""
    paths = [found[1].decode() for line in above if (found := _ZEEK_PATH.match(line))]
    return table.with_constant("_path", paths[-1]) if paths else table


def _header_rows(lines: list[bytes], table: TableReader | None, settings: InputSettings) -> list[int]:
    """A later header is known by naming the source column as the one in force does."""
    first = 0
    if table is None:
        first = next((at for at, line in enumerate(lines) if _is_header(line, settings)), len(lines))
        table = table_for_header(b"".join(lines[first : first + 1]), settings.all_formats)
    name = table.source_name.encode().lower() if table else b""
    if name not in b"\n".join(lines).lower():
        return []
    return [
        at for at in range(first, len(lines)) if name in lines[at].lower() and _is_header(lines[at], settings)
    ]


def _table_under(header: bytes, number: int, settings: InputSettings) -> TableReader:
    table = table_for_header(header, settings.formats)
    if table is None:
        actual = table_for_header(header, settings.all_formats)
        assert actual is not None
        name = actual.format.name
        raise InputError(f"line {number} is a header of {name}, not {settings.format}: use --format {name}")
    if table.repeated:
        raise InputError(f"line {number} names the column {quote(table.repeated[0])} twice: remove one")
    return table


def _why_unreadable(head: bytes, lines: list[bytes]) -> str:
    refusal = diagnose(head if is_binary(head) else lines[0])
    if not refusal.detail.startswith("text of no known format"):
        return refusal.detail
    texts = [line.decode(errors="replace") for line in lines[:8]]
    rows = [split_line(text, delimiter) for text in texts for delimiter in likely_delimiters(text)]
    widest = max(rows, key=len)
    advice = draft_mapping(widest)
    if any(map(_ADDRESS.fullmatch, widest)):
        advice = "add a header that calls them `src` and `dst`, or list the `columns` in a [mapping] table"
    return f"no header names a source and a destination column (found {list_fields(widest)}): {advice}"
