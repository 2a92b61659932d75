"""Constructed ordinary traffic, as goflow2's protobuf messages of sampled packets.

For a profile without Kafka: `ordinary.messages(rate=10_000, start=1_700_000_000, seconds=1)`.
"""

from itertools import pairwise

import numpy as np

HOSTS, PEERS, EXPORTERS = 30_000, 500_000, 4
IPV6_SHARE = 0.15
SAMPLING = 1024
_SFLOW_5, _TCP, _UDP = 1, 6, 17
_SERVICES = np.array([(_TCP, 443), (_UDP, 443), (_TCP, 80), (_UDP, 53), (_TCP, 993), (_TCP, 22)])
_SERVICE_SHARES = (0.6, 0.22, 0.1, 0.02, 0.03, 0.03)
_FLAGS, _FLAG_SHARES = (0x10, 0x18, 0x11, 0x02, 0x12), (0.7, 0.26, 0.02, 0.01, 0.01)


def messages(rate, start, seconds):
    """`rate` messages a second from the epoch second `start`, in time order. They depend on nothing else."""
    count, rng = round(rate * seconds), np.random.default_rng(round(start * 1000))
    host, peer = _zipf(rng, HOSTS, count), _zipf(rng, PEERS, count)
    ipv6 = rng.random(count) < IPV6_SHARE
    # Multiplying by a large odd number scatters the ranks over prefixes.
    ours = _addresses(0x0A00_0000 + host * 7919 % 2**16, ipv6)
    theirs = _addresses(2**24 * 11 + peer * 2_654_435_761 % 2**30, ipv6)
    proto, service = _SERVICES[rng.choice(len(_SERVICES), count, p=_SERVICE_SHARES)].T
    client_port = 32_768 + (host * 31 + peer * 17 + rng.integers(0, 4, count)) % 28_000
    download = rng.random(count) < 0.7
    flags = rng.choice(_FLAGS, count, p=_FLAG_SHARES) * (proto == _TCP)
    full = download & np.isin(flags, (0, 0x10, 0x18)) & (service != 53)
    size = np.where(full, np.minimum(rng.integers(200, 4000, count), 1518), rng.integers(64, 140, count))
    exporter = rng.integers(1, EXPORTERS + 1, count)
    at = round(start * 1e9) + np.sort(rng.integers(0, round(seconds * 1e9), count))
    return _encode(
        [
            _number(1, np.full(count, _SFLOW_5)),
            _number(3, np.full(count, SAMPLING)),
            _number(4, at // 10**6 % 2**28),
            _bytes(6, *theirs),
            _bytes(7, *ours),
            _number(9, size),
            _number(10, np.ones(count, int)),
            _bytes(11, *_addresses(0xC000_0200 + exporter, np.zeros(count, bool))),
            _number(14, (peer * 7 % 70_000) * (peer % 9 > 0)),
            _number(18, 500 + peer % 24),
            _number(19, 1 + host % 200),
            _number(20, proto),
            _number(21, np.where(download, service, client_port)),
            _number(22, np.where(download, client_port, service)),
            _number(23, 40 * (rng.random(count) < 0.2)),
            _number(25, rng.integers(40, 128, count)),
            _number(26, flags),
            _number(27, 0x0200_0000_0000 + peer % 24),
            _number(28, 0x0200_0001_0000 + exporter),
            _number(30, np.where(ipv6, 0x86DD, 0x0800)),
            _number(33, 100 * (exporter % 2)),
            _number(35, rng.integers(0, 2**16, count) * ~ipv6),
            _number(37, rng.integers(0, 2**20, count) * ipv6),
            *(_number(field, at) for field in (110, 111, 112)),
        ]
    )


def _zipf(rng, population, count):
    """Log-uniform ranks follow Zipf's law."""
    return (population ** rng.random(count)).astype(np.int64)


def _addresses(numbers, ipv6):
    """Their bytes, shape (n, 16), and how many of each row count."""
    words = np.column_stack([np.where(ipv6, 0x2001_0DB8, numbers), numbers, 0 * numbers, numbers % 255 + 1])
    return words.astype(">u4").view(np.uint8), np.where(ipv6, 16, 4)


# A piece of the messages is a list of places. Each has a byte for every message, and a mask of those in use.


def _varint(values):
    places = []
    while values.any():
        rest = values >> 7
        places.append((values.astype(np.uint8) & 127 | (rest > 0).view(np.uint8) << 7, values > 0))
        values = rest
    return places


def _number(field, values):
    """Protobuf leaves out a zero."""
    return _varint(np.int16(field << 3) * (values > 0)) + _varint(values)


def _bytes(field, content, lengths):
    places = [(content[:, place], place < lengths) for place in range(lengths.max())]
    return _varint(np.full(len(lengths), field << 3 | 2)) + _varint(lengths) + places


def _encode(fields):
    body = [place for field in fields for place in field]
    prefix = _varint(np.sum([used for _, used in body], axis=0, dtype=np.int16))
    content, used = map(np.array, zip(*prefix, *body, strict=True))
    stream, ends = content.T[used.T].tobytes(), used.sum(axis=0, dtype=np.int16).cumsum().tolist()
    return [stream[start:end] for start, end in pairwise([0, *ends])]
