"""Files of flow records, streamed in bounded memory."""

import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from ctd_worker.flows import limits
from ctd_worker.flows.decoded import Batch, Decoded, Tally
from ctd_worker.flows.decoder import Decoder
from ctd_worker.flows.diagnose import diagnose, is_binary, unsupported_encoding
from ctd_worker.flows.framing.boundaries import is_document, split_frames, split_lines, split_objects
from ctd_worker.flows.framing.text import detect_encoding, to_utf8
from ctd_worker.flows.readers.table_reader import DELIMITERS, TableReader, split_line, table_for_header
from ctd_worker.flows.rejects import InputError, quote
from ctd_worker.flows.settings import InputSettings

_CHUNK_BYTES = 1 << 19
_HEAD_LINES = 50
"""How far down a header or a first sound record is looked for."""
_TITLE = re.compile(rb"\A[^\n{\[]*+\n")
_GZIP_MAGIC = b"\x1f\x8b"


def read_file(stream: BinaryIO, settings: InputSettings) -> Iterator[Decoded]:
    """Decode a file, gzipped or not, batch by batch. The stream need not be seekable.

    Origins are line numbers, or in a file of protobuf the messages' numbers, from 1.
    Raises InputError for a problem with the file as a whole; an empty file yields nothing.
    """
    head, chunks = _peek(_gather(iter(lambda: stream.read(_CHUNK_BYTES), b"")))
    if head.startswith(_GZIP_MAGIC):
        head, chunks = _peek(_gather(_gunzip(chunks)))
    any_format = Decoder(replace(settings, format="auto"))
    encoding = detect_encoding(head)
    if encoding == "utf-8":
        frames = split_frames(head[:4096])[0][:4]
        if any(any_format.protobuf_formats_of(frames)):
            yield from _read_frames(chunks, Decoder(settings))
            return
        if advice := unsupported_encoding(head):
            raise InputError(f"the file looks like {advice}")

    head, chunks = _peek(to_utf8(chunks, encoding))
    lines = list(islice(filter(bytes.strip, head.splitlines()), _HEAD_LINES))
    decoder = Decoder(_one_suricata_log(settings, head))
    # A title or a code fence may stand above a document. It is refused as a record of its own.
    if is_document(_TITLE.sub(b"", head, count=1)):
        yield from _read_document(chunks, decoder)
    elif any(_is_header(line, settings) for line in lines):
        yield from _read_table(_numbered(chunks), settings)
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


def _gunzip(chunks: Iterable[bytes]) -> Iterator[bytes]:
    member = zlib.decompressobj(wbits=31)
    try:
        for chunk in chunks:
            while chunk:
                if member.eof:
                    if not (chunk := chunk.lstrip(b"\0")):
                        break
                    member = zlib.decompressobj(wbits=31)
                yield member.decompress(chunk, _CHUNK_BYTES)
                chunk = member.unused_data if member.eof else member.unconsumed_tail
        yield member.flush()
    except zlib.error as error:
        raise InputError(f"the gzip data is damaged ({error})") from None
    if not member.eof:
        raise InputError("the gzip data is cut short: the file was not written or copied to its end")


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
            yield decoder.decode(objects, numbers)
            numbers, objects, size = [], [], 0
    if objects:
        yield decoder.decode(objects, numbers)


def _is_header(line: bytes, settings: InputSettings) -> bool:
    return table_for_header(line, settings.all_formats) is not None


def _read_table(
    batches: Iterable[tuple[Sequence[int], list[bytes]]], settings: InputSettings
) -> Iterator[Decoded]:
    """Lines above the first header are titles. Files that were joined may bring new headers."""
    table: TableReader | None = None
    for numbers, lines in batches:
        tally = Tally(settings)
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
            start = end + 1
        yield tally.result()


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
    rows = [
        split_line(line.decode(errors="replace"), delimiter) for line in lines[:8] for delimiter in DELIMITERS
    ]
    widest = ", ".join(quote(cell, 24) for cell in max(rows, key=len)[:12])
    return (
        f"no header names a source and a destination column (found {widest}): "
        "call them `src` and `dst`, or name the columns in a [mapping] table"
    )
