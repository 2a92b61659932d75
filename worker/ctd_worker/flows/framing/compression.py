"""Compressed files, known by their first bytes and not by their names."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from ctd_worker.flows.rejects import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_MAGIC_BYTES = 10
_LAYERS = 3
"""An archive's download is at times compressed again."""
_CODECS: list[tuple[str, bytes, Callable[[Any], Any]]] = [
    ("gzip", rb"\x1f\x8b", gzip.open),
    ("bzip2", rb"BZh\d(1AY&SY|\x17rE8P\x90)", bz2.open),
    ("xz", rb"\xfd7zXZ\x00", lzma.open),
    ("Zstandard", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open),
]


def decompressed(stream: BinaryIO, size: int) -> Iterator[bytes]:
    """A stream's contents in pieces of at most `size`. Damage raises InputError after the sound part."""
    pieces = iter(lambda: stream.read(size), b"")
    for _ in range(_LAYERS):
        source = _Pieces(pieces)
        head = source.peek(_MAGIC_BYTES)
        codec = next(((name, opener) for name, magic, opener in _CODECS if re.match(magic, head)), None)
        if codec is None:
            return source.rest()
        pieces = _decompress(*codec, source, size)
    return pieces


def _decompress(name: str, opener: Callable[[Any], Any], source: "_Pieces", size: int) -> Iterator[bytes]:
    try:
        with opener(source) as contents:
            yield from iter(lambda: contents.read1(size), b"")
    except EOFError:
        raise InputError(
            f"the {name} data is cut short: the file was not written or copied to its end"
        ) from None
    except (OSError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
        raise InputError(f"the {name} data is damaged ({error})") from None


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
