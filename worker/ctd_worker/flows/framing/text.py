"""Text in the encodings that people's editors and shells save."""

import codecs
from collections.abc import Iterable, Iterator

from ctd_worker.flows.rejects import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def detect_encoding(head: bytes) -> str:
    """By the byte-order mark, or by the zero bytes that UTF-16 puts between ASCII; otherwise UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:16:2], head[1:16:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return "utf-8"


def decode_text(data: bytes) -> str:
    """A whole small file, with its lines ended by LF. Raises InputError where the encoding is a guess."""
    encoding = detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        name = encoding.removesuffix("-sig").upper()
        raise InputError(f"line {line} is not valid {name}: save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def to_utf8(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    """A stream without its byte-order mark. Damage is passed on, for its own record to be refused."""
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    for index, chunk in enumerate(chunks):
        if not encoding.startswith("utf-8"):
            chunk = decoder.decode(chunk).encode()
        while index == 0 and chunk.startswith(codecs.BOM_UTF8):
            chunk = chunk.removeprefix(codecs.BOM_UTF8)
        yield chunk
