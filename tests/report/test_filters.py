import ctypes
import ctypes.util
import struct
from ipaddress import ip_address

import pytest

from ctd_worker.detect.events import Vector
from ctd_worker.report import filters
from tests.support.sample_events import a_filter, start_event
from tests.support.system import unavailable

RAW_IP = 12
SYN, ACK = 0x02, 0x10


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "all packets"),
        ({"protocol": 47}, "all GRE"),
        (
            {"protocol": 17, "source_ports": (53, 53), "packet_bytes": (512, 1500)},
            "UDP from port 53, 512–1,500 bytes",
        ),
        ({"protocol": 17, "fragment": True}, "UDP, later fragments"),
        (
            {"destination_ports": (1024, 2000), "packet_bytes": (900, 65_535)},
            "packets to ports 1024–2000, 900 bytes or more",
        ),
        ({"protocol": 6, "tcp_flags_set": 0x12, "tcp_flags_clear": 0x05}, "TCP with SYN+ACK without FIN/RST"),
        (
            {"packet_bytes": (0, 80), "sources": ["192.0.2.1/32"]},
            "packets, up to 80 bytes, from 1 listed source",
        ),
    ],
)
def test_a_filter_in_words(keys, words):
    assert filters.in_words(a_filter(**keys)) == words


def packet(victim, source=None, protocol=17, sport=53, dport=80, flags=0, size=600, offset=None):
    """An IP packet of `size` bytes. With an `offset` it is a fragment: at 0, the first."""
    target = ip_address(victim)
    addresses = (
        ip_address(source or ("192.0.2.1" if target.version == 4 else "3fff::1")).packed + target.packed
    )
    if target.version == 4:
        header = (
            struct.pack(">BxHxxHBBxx", 0x45, size, 0 if offset is None else 0x2000 | offset, 64, protocol)
            + addresses
        )
    elif offset is None:
        header = struct.pack(">BxxxHBB", 0x60, size - 40, protocol, 64) + addresses
    else:
        header = struct.pack(">BxxxHBB", 0x60, size - 40, 44, 64) + addresses
        header += struct.pack(">BxH4x", protocol, offset << 3 | 1)
    return (header + struct.pack(">HH8xBB", sport, dport, 0x50, flags)).ljust(size, b"\0")


@pytest.fixture(scope="module")
def matches():
    """Whether tcpdump's own library takes a packet to match an expression. It opens no interface."""
    name = ctypes.util.find_library("pcap")
    if not name:
        unavailable("libpcap is not installed (Debian: apt-get install libpcap0.8)")
    pcap = ctypes.CDLL(name)
    pcap.pcap_open_dead.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(pcap.pcap_open_dead(RAW_IP, 65_535))

    def matches(expression, data):
        program = ctypes.create_string_buffer(16)
        assert pcap.pcap_compile(handle, program, expression.encode(), 1, 0) == 0, expression
        found = pcap.pcap_offline_filter(program, struct.pack("llII", 0, 0, len(data), len(data)), data)
        pcap.pcap_freecode(program)
        return bool(found)

    yield matches
    pcap.pcap_close(handle)


@pytest.mark.parametrize("victim", ["203.0.113.10", "2001:db8::10"])
@pytest.mark.parametrize(
    ("keys", "taken", "left"),
    [
        (
            {"protocol": 17, "source_ports": (53, 53), "packet_bytes": (600, 700)},
            [{}, {"size": 700}, {"offset": 0}],
            [{"size": 599}, {"size": 701}, {"sport": 54}, {"protocol": 6}, {"offset": 185}],
        ),
        (
            {"protocol": 17, "fragment": True},
            [{"offset": 185}],
            [{}, {"offset": 0}, {"protocol": 6, "offset": 185}],
        ),
        (
            {"protocol": 17, "source_ports": (50, 60), "destination_ports": (80, 80)},
            [{}, {"offset": 0}],
            [{"sport": 61}, {"dport": 81}, {"offset": 0, "sport": 49}, {"offset": 0, "dport": 81}],
        ),
        ({"protocol": 17, "fragment": False}, [{}], [{"offset": 185}]),
        (
            {"protocol": 6, "destination_ports": (80, 443), "tcp_flags_set": SYN, "tcp_flags_clear": ACK},
            [{"protocol": 6, "flags": SYN}, {"protocol": 6, "flags": SYN | 0xC0, "dport": 443}],
            [
                {"protocol": 6, "flags": SYN | ACK},
                {"protocol": 6},
                {"protocol": 6, "flags": SYN, "dport": 444},
            ],
        ),
        ({"protocol": 47, "packet_bytes": (0, 65_535)}, [{"protocol": 47}], [{}]),
    ],
)
def test_an_expression_matches_what_its_filter_does(matches, victim, keys, taken, left):
    expression = filters.expression(victim, a_filter(**keys))
    assert all(matches(expression, packet(victim, **fields)) for fields in taken)
    assert not any(matches(expression, packet(victim, **fields)) for fields in left)
    assert not matches(expression, packet(ip_address(victim) + 1, **taken[0]))


def test_any_listed_source_matches_but_only_towards_the_victim(matches):
    expression = filters.expression("203.0.113.0/24", a_filter(sources=["192.0.2.1/32", "198.18.0.0/24"]))
    sources = ("192.0.2.1", "198.18.0.9", "192.0.2.2")
    assert [matches(expression, packet("203.0.113.7", source)) for source in sources] == [True, True, False]
    assert not matches(expression, packet("198.51.100.7", "198.18.0.9"))


@pytest.mark.parametrize(
    ("victim", "vector", "expression"),
    [
        (
            "192.0.2.1",
            Vector("syn_flood", 6, None, 80, 2),
            "dst host 192.0.2.1 and tcp and dst port 80 and tcp[13] & 0x17 == 0x02",
        ),
        ("2001:db8::1", Vector("syn_flood", 6), "dst host 2001:db8::1 and tcp and ip6[53] & 0x17 == 0x02"),
        ("192.0.2.0/24", Vector("ntp_reflection", 17, 123), "dst net 192.0.2.0/24 and udp and src port 123"),
        ("192.0.2.1", Vector("icmp_flood", 1, 0, 2048), "dst host 192.0.2.1 and icmp"),
        ("192.0.2.1", Vector("fragments", 17, 0, 0), "dst host 192.0.2.1 and ip[6:2] & 0x3fff != 0"),
        ("192.0.2.1", Vector("unknown", 47), "dst host 192.0.2.1 and proto 47"),
        (
            "192.0.2.1",
            Vector("other_reflection", 6, 80, None, 0x12),
            "dst host 192.0.2.1 and tcp and src port 80 and tcp[13] & 0x17 == 0x12",
        ),
        ("192.0.2.1", Vector("tcp_flood", 6, tcp_flags=0x1B), "dst host 192.0.2.1 and tcp"),
        ("192.0.2.1", Vector("mixed"), "dst host 192.0.2.1"),
    ],
)
def test_an_event_without_filters_gets_one_from_its_vector(victim, vector, expression):
    assert filters.vector_expression(start_event(victim, vector=vector)) == expression
