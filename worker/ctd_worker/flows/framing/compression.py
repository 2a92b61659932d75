"""Compressed files, known by their first bytes and not by their names."""

import importlib
import io
import re
import sys
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ctd_worker.flows.rejects import InputError

_MAGIC_BYTES = 10
_LAYERS = 3
"""An archive's download is at times compressed again."""
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"


class _Codec(NamedTuple):
    name: str
    magic: bytes
    module: str
    """Imported when a file needs it. Each has the `open` of the standard library's gzip."""
    error: str | None = None
    """The module's own exception, if it has one."""


_CODECS = (
    _Codec("gzip", rb"\x1f\x8b", "gzip"),
    _Codec("bzip2", rb"BZh\d(1AY&SY|\x17rE8P\x90)", "bz2"),
    _Codec("xz", rb"\xfd7zXZ\x00", "lzma", "LZMAError"),
    _Codec("Zstandard", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _ZSTD, "ZstdError"),
)


def decompressed(stream: BinaryIO, size: int) -> Iterator[bytes]:
    """A stream's contents in pieces of at most `size`. Damage raises InputError after the sound part."""
    pieces = iter(lambda: stream.read(size), b"")
    for _ in range(_LAYERS):
        source = _Pieces(pieces)
        head = source.peek(_MAGIC_BYTES)
        codec = next((each for each in _CODECS if re.match(each.magic, head)), None)
        if codec is None:
            return source.rest()
        pieces = _decompress(codec, source, size)
    return pieces


def _decompress(codec: _Codec, source: "_Pieces", size: int) -> Iterator[bytes]:
    module = importlib.import_module(codec.module)
    damage = (OSError, zlib.error, *([getattr(module, codec.error)] if codec.error else []))
    try:
        with module.open(source) as contents:
            yield from iter(lambda: contents.read1(size), b"")
    except EOFError:
        cause = "the file was not written or copied to its end"
        raise InputError(f"the {codec.name} data is cut short: {cause}") from None
    except damage as error:
        raise InputError(f"the {codec.name} data is damaged ({error})") from None


class _Pieces(io.BufferedIOBase):
    """A file made of pieces, whose start can be looked at without seeking."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._held = bytearray()

    def peek(self, size: int) -> bytes:
        while len(self._held) < size and (piece := next(self._pieces, b"")):
            self._held += piece
        return bytes(self._held[:size])

    def read(self, size: int | None = -1, /) -> bytes:
        data = self.peek(sys.maxsize if size is None or size < 0 else size)
        del self._held[: len(data)]
        return data

    def rest(self) -> Iterator[bytes]:
        if self._held:
            yield bytes(self._held)
        yield from self._pieces
