"""The snapshot format: versioned, checksummed chunks under two alternating sets of keys.

A key is `SLOT/INDEX`. A value is, big-endian: the magic `CTDS`, a CRC-32 of all that follows, the format
version (16 bits), then the sequence number (64), the chunk's index and the count of chunks
(32 each), a CRC-32 of the whole snapshot, and a slice of the encoded state.
"""

import struct
import zlib
from collections.abc import Mapping
from typing import Any

from ctd_worker.errors import UserError
from ctd_worker.kafka.state.codec import decode_state, encode_state

VERSION = 3
CHUNK_BYTES = 512 * 1024
_MAGIC = b"CTDS"
_ENVELOPE = struct.Struct(">4sI")
_VERSION = struct.Struct(">H")
_HEADER = struct.Struct(">HQIII")
_SLOTS = (0, 1)


def seal(body: bytes) -> bytes:
    """Put the magic and a checksum before `body`, which starts with its format version."""
    return _ENVELOPE.pack(_MAGIC, zlib.crc32(body)) + body


def unseal(value: bytes, topic: str) -> bytes:
    """The body that `seal` was given. Raises ValueError if it is damaged, UserError if it is too new."""
    body = value[_ENVELOPE.size :]
    if len(body) < _VERSION.size or _ENVELOPE.unpack_from(value) != (_MAGIC, zlib.crc32(body)):
        raise ValueError("its checksum is wrong")
    (version,) = _VERSION.unpack_from(body)
    if version > VERSION:
        raise UserError(
            f"{topic} was written in format {version} by a newer ctd-worker, and this one reads up to format "
            f"{VERSION}; upgrade it, or start afresh with another --group"
        )
    return body


def seal_state(state: object) -> bytes:
    """A state that fits one message, with the format version and a checksum."""
    return seal(_VERSION.pack(VERSION) + encode_state(state))


def unseal_state(value: bytes, topic: str) -> Any:
    """The plain data of what `seal_state` was given. Raises as `unseal` does."""
    return decode_state(unseal(value, topic)[_VERSION.size :])


class SnapshotStore:
    """One state partition's snapshots. A new one never overwrites the newest that is whole."""

    def __init__(self, topic: str, stored: Mapping[bytes, bytes]) -> None:
        """`stored` is the partition's latest value for each key. Raises UserError if none can be used."""
        self.state: Any = None
        """The newest whole snapshot, or None if the partition is empty."""
        self.damage: list[str] = []
        self.sequence = -1
        """The number of the newest whole snapshot."""
        self._keys = {slot: {key for key in stored if key.startswith(b"%d/" % slot)} for slot in _SLOTS}
        whole = []
        for slot in filter(self._keys.get, _SLOTS):
            try:
                whole.append(_assemble(topic, slot, stored))
            except ValueError as error:
                self.damage.append(str(error))
        if whole:
            self.sequence, data = max(whole)
            self.state = decode_state(data)
        elif stored:
            problem = f"every snapshot is damaged: {self.damage[0]}" if self.damage else "it holds other data"
            raise UserError(
                f"cannot restore from {topic}, as {problem}; set a new --state-topic to learn afresh from "
                "the group's committed offsets"
            )

    def records_for(self, state: Any) -> list[tuple[bytes, bytes | None]]:
        """The keys and values, tombstones included, that store `state` as the next snapshot."""
        data = memoryview(encode_state(state))
        sequence = self.sequence + 1
        slot, checksum, count = sequence % 2, zlib.crc32(data), -(-len(data) // CHUNK_BYTES)
        records: dict[bytes, bytes | None] = dict.fromkeys(sorted(self._keys[slot]))
        for index in range(count):
            header = _HEADER.pack(VERSION, sequence, index, count, checksum)
            records[_key(slot, index)] = seal(header + data[index * CHUNK_BYTES : (index + 1) * CHUNK_BYTES])
        return list(records.items())

    def committed(self, records: list[tuple[bytes, bytes | None]]) -> None:
        """The records last returned are stored."""
        self.sequence += 1
        self._keys[self.sequence % 2] = {key for key, value in records if value is not None}


def has_both_snapshots(topic: str, stored: Mapping[bytes, bytes]) -> bool:
    """Whether these latest values are enough, so that nothing older in the partition matters."""
    try:
        for slot in _SLOTS:
            _assemble(topic, slot, stored)
    except ValueError:
        return False
    return True


def _key(slot: int, index: int) -> bytes:
    return b"%d/%d" % (slot, index)


def _assemble(topic: str, slot: int, stored: Mapping[bytes, bytes]) -> tuple[int, bytes]:
    """A slot's sequence number and encoded state."""
    pieces: list[bytes] = []
    count = 1
    while len(pieces) < count:
        if (value := stored.get(_key(slot, len(pieces)))) is None:
            raise ValueError("a chunk is missing")
        body = unseal(value, topic)
        if len(body) < _HEADER.size:
            raise ValueError("a chunk is cut short")
        _, sequence, _, count, checksum = _HEADER.unpack_from(body)
        pieces.append(body[_HEADER.size :])
    data = b"".join(pieces)
    if zlib.crc32(data) != checksum:
        raise ValueError("its chunks do not belong together")
    return sequence, data
