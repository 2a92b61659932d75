"""Where one record ends and the next begins, in a file or in a value that holds several."""

import re
from collections.abc import Iterable, Iterator

from ctd_worker.flows.limits import MAX_VALUE_BYTES

_NEXT_BRACKET = re.compile(rb'(?:[^"{}\[\]]++|"(?:[^"\\\n]++|\\.)*+"|"[^\n]*+(?=\n))*+([{}\[\]])')
_BETWEEN_OBJECTS = b" \t\r\n,[]}"
_NAMED_ARRAY = re.compile(rb'\s*\{\s*"[^"\n]*"\s*:\s*(?=\[\s*\{)')
_DOCUMENT = re.compile(rb'\s*+(\[\s*+(\{|\]\s*+$)|\{([^\n]*[,{\[])?[ \t\r]*+\n\s*+")')


def is_document(head: bytes) -> bool:
    """Whether JSON that begins so is an array or pretty-printed, rather than one record a line."""
    return bool(_DOCUMENT.match(head) or _NAMED_ARRAY.match(head))


def split_lines(chunks: Iterable[bytes]) -> Iterator[list[bytes]]:
    """Lines ended by LF, CRLF or CR, in batches. One that is too long is cut to just over the limit."""
    partial, after_return = b"", False
    for chunk in chunks:
        lines = (chunk.removeprefix(b"\n") if after_return else chunk).splitlines()
        after_return = chunk.endswith(b"\r")
        if lines:
            lines[0] = (partial + lines[0])[: MAX_VALUE_BYTES + 1]
            partial = b"" if chunk.endswith((b"\n", b"\r")) else lines.pop()
            yield lines
    if partial:
        yield [partial]


def split_objects(chunks: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """The outermost objects of JSON text, in an array or not, each with the line on which it begins.

    Damage stays local: text between objects comes out as a piece of its own, and an object that was
    left open ends where the next one plainly begins.
    """
    buffer, line = b"", 1
    cursor = 0
    open_brackets = bytearray()

    def cut(start: int, end: int) -> Iterator[tuple[int, bytes]]:
        nonlocal line
        piece = buffer[start:end]
        if text := piece.lstrip(_BETWEEN_OBJECTS):
            yield line + piece.count(b"\n", 0, len(piece) - len(text)), text.rstrip(b" \t\r\n,")
        line += piece.count(b"\n")

    for index, chunk in enumerate(chunks):
        if index == 0 and (wrapper := _NAMED_ARRAY.match(chunk)):
            line += wrapper[0].count(b"\n")
            chunk = chunk[wrapper.end() :]
        buffer += chunk
        start = 0
        while found := _NEXT_BRACKET.match(buffer, cursor):
            before, cursor, bracket = cursor, found.end(), found[1]
            if bracket == b"{":
                is_value = buffer[before : cursor - 1].rstrip().endswith(b":") or open_brackets[-1:] == b"["
                if not (open_brackets and is_value):
                    yield from cut(start, cursor - 1)
                    start = cursor - 1
                    open_brackets.clear()
                open_brackets += bracket
            elif open_brackets and bracket == b"[":
                open_brackets += bracket
            elif open_brackets:
                del open_brackets[open_brackets.rfind(b"{") if bracket == b"}" else -1 :]
                if not open_brackets:
                    yield from cut(start, cursor)
                    start = cursor
        if len(buffer) - start > MAX_VALUE_BYTES:
            yield from cut(start, len(buffer))
            start = cursor = len(buffer)
            open_brackets.clear()
        buffer, cursor = buffer[start:], cursor - start
    yield from cut(0, len(buffer))


def split_frames(data: bytes) -> tuple[list[bytes], bytes]:
    """The length-prefixed messages that `data` begins with, each with its prefix, and what is left over.

    A newline between messages is passed over: as a prefix it would mean 10 bytes, too few for a flow.
    """
    frames, start = [], 0
    while start < len(data):
        if data[start] == 0x0A:
            start += 1
            continue
        end = None
        size = 0
        for width, octet in enumerate(data[start : start + 3]):
            size |= (octet & 127) << 7 * width
            if octet < 128:
                end = start + width + 1 + size
                break
        if end is None or end > len(data) or not size:
            break
        frames.append(data[start:end])
        start = end
    return frames, data[start:]
