"""Values that are no record themselves but hold some: lines, arrays, envelopes, runs of messages."""

import codecs
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import msgspec

from ctd_worker.flows import limits
from ctd_worker.flows.diagnose import is_binary
from ctd_worker.flows.formats.declaration import Format
from ctd_worker.flows.framing.boundaries import is_document, split_frames, split_objects
from ctd_worker.flows.readers.json_reader import JSON_ERRORS
from ctd_worker.flows.readers.table_reader import table_for_header, table_for_line

HEX_DUMP = re.compile(rb"(?:[0-9a-fA-F]{2}){16,}+")
_ENVELOPE_KEYS = ("value", "payload", "message", "log", "_source", "_raw", "result", "event")
"""Where topic dumps, Kafka Connect, log shippers and the exports of log stores put the record."""
_FIRST_FIELD = re.compile(rb"[\x80-\xff]*[\x0b-\x7f]\x08|[\x80-\xff]+[\x01-\x7f]\x08")
_JOINED_ENVELOPES = re.compile(rb'"\}\{"message":')
"""As Amazon's Firehose writes them."""
_NOT_A_NUMBER = re.compile(rb'"([\w.@:-]{1,80})" ?: ?(NaN|-?Infinity)\b')
"""Python writes these, although JSON has no such words."""
_KEY = re.compile(rb'"([^"\\]++)\\*+"\s*+:')
"""Of JSON, or of JSON that is inside a JSON string."""
_MEMBERS = msgspec.json.Decoder(dict[str, msgspec.Raw])
_LINES_TO_TRY = 8
_SMALLEST_RECORD = 16


class Unpacker:
    """Opens a value only if it shows some sign of a known format, so that noise is refused whole."""

    def __init__(self, formats: Sequence[Format]) -> None:
        self._formats = formats
        names = {mark[-1] for each in formats if not each.protobuf for mark in each.marks}
        self._marks = {key.encode() for name in names for key in (name, name.partition(".")[0])}
        vital = {field.rpartition(".")[2] for each in formats for field in each.vital_fields}
        self._vital = {key.encode() for key in vital}

    def unpack(self, value: bytes) -> list[bytes] | None:
        """What the value holds, cut off just past the limit on records; None if it is no container."""
        pieces = self._pieces(value)
        if pieces is None:
            return None
        kept = list(islice(filter(bytes.strip, pieces), limits.MAX_RECORDS_PER_VALUE + 1))
        # Crumbs too small to be records would turn one bad value into thousands of dead letters.
        crumbs = len(kept) > _LINES_TO_TRY and len(value) < len(kept) * _SMALLEST_RECORD
        return kept if kept and kept != [value] and not crumbs else None

    def _pieces(self, value: bytes) -> Iterable[bytes] | None:
        if value.startswith(codecs.BOM_UTF8):
            return [value.removeprefix(codecs.BOM_UTF8)]
        if _FIRST_FIELD.match(value):
            frames, rest = split_frames(value)
            if frames and (len(frames) > 1 or not rest):
                return [*frames, rest]
        if HEX_DUMP.fullmatch(value):
            return [bytes.fromhex(value.decode())]
        if (inner := self._contents(value)) is not None:
            return [inner]
        if not self._shows_records(value):
            return None
        suspect = b"NaN" in value or b"Infinity" in value
        if suspect and (mended := _NOT_A_NUMBER.sub(self._quote_if_optional, value)) != value:
            return [mended]
        if b"\n" in value.strip() and not is_document(value):
            return value.splitlines()
        if value.lstrip()[:1] not in (b"{", b"["):
            return [value.strip()]
        objects = [piece for _, piece in islice(split_objects([value]), limits.MAX_RECORDS_PER_VALUE + 1)]
        return objects if len(objects) > 1 or is_document(value) else None

    def _quote_if_optional(self, found: re.Match[bytes]) -> bytes:
        """As text, the value costs only its own cell."""
        key, value = found.groups()
        return found[0] if key.rpartition(b".")[2] in self._vital else b'"%b": "%b"' % (key, value)

    def _contents(self, value: bytes) -> bytes | None:
        """The record inside an envelope, or under an object's only key, as in Zeek's {"conn": {...}}."""
        try:
            keys = _MEMBERS.decode(value)
            for key in keys if len(keys) == 1 else [key for key in _ENVELOPE_KEYS if key in keys]:
                inner: Any = bytes(keys[key])
                if inner.startswith(b'"'):
                    inner = msgspec.json.decode(inner).encode()
                if self._shows_records(inner):
                    return bytes(inner)
        except JSON_ERRORS:
            pass
        return None

    def _shows_records(self, value: bytes) -> bool:
        if any(key[1] in self._marks for key in _KEY.finditer(value)) or _JOINED_ENVELOPES.search(value):
            return True
        lines = (line.strip() for line in value.split(b"\n", _LINES_TO_TRY)[:_LINES_TO_TRY])
        return not is_binary(value) and any(
            table_for_line(line, self._formats) or table_for_header(line, self._formats) for line in lines
        )
