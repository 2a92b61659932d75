"""What a router sends about one packet or flow that it dropped. No exporter that runs here reports drops."""

import struct

from tests.support.decoding import CLIENT, NOON, SERVER
from tests.support.goflow2 import packed

INTERFACE, ASN = 7, 4_200_000_000
_DROPPED_BY_ACL, _DISCARDED_BY_ACL = 129, 0x4000_0000 + 258


def ipfix(status_bytes):
    """A template and its record. Routers give the forwarding status in one byte or in four."""
    elements = {
        8: packed(CLIENT),
        12: packed(SERVER),
        4: bytes([17]),
        1: (468).to_bytes(8),
        2: (1).to_bytes(8),
        10: INTERFACE.to_bytes(4),
        16: ASN.to_bytes(4),
        89: _DROPPED_BY_ACL.to_bytes(status_bytes),
    }
    number = 256 + status_bytes
    template = struct.pack(">HH", number, len(elements))
    template += b"".join(struct.pack(">HH", element, len(value)) for element, value in elements.items())
    sets = b"".join(
        struct.pack(">HH", kind, 4 + len(body)) + body
        for kind, body in ((2, template), (number, b"".join(elements.values())))
    )
    return struct.pack(">HHIII", 10, 16 + len(sets), NOON, 0, 1) + sets


def sflow():
    """A flow sample with a packet's header and the gateway's data."""
    ip = struct.pack(">BBHHHBBH", 0x45, 0, 468, 0, 0, 64, 17, 0) + packed(CLIENT) + packed(SERVER)
    frame = bytes(12) + b"\x08\x00" + ip + struct.pack(">HHHH", 123, 40_000, 448, 0) + bytes(2)
    header = _tagged(1, _words(1, 486, 4, len(frame)) + frame)
    gateway = _tagged(1003, _words(1) + packed(SERVER) + _words(64_496, ASN, 64_497, 0, 0, 100))
    sample = _words(1, INTERFACE, 1000, 1000, 0, INTERFACE, _DISCARDED_BY_ACL, 2) + header + gateway
    return _words(5, 1) + packed("127.0.0.1") + _words(0, 1, 1000, 1) + _tagged(1, sample)


def _words(*numbers):
    return struct.pack(f">{len(numbers)}I", *numbers)


def _tagged(tag, body):
    return _words(tag, len(body)) + body
