"""The rules that gobgpd gets from ExaBGP, read as RFC 8955 and RFC 8956 say, match what their filters do."""

from collections import namedtuple
from ipaddress import ip_network
from itertools import product

from tests.support.bgp import ExaBgpHost
from tests.support.responding import PROTECT, a_filter, event
from tests.support.topics import produce

TCP, UDP = 6, 17
DESTINATION, PROTOCOL, DESTINATION_PORT, SOURCE_PORT, TCP_FLAGS, LENGTH, FRAGMENT = 1, 3, 5, 6, 9, 10, 12
AND, LESS, GREATER, EQUAL, NOT, ALL_BITS = 0x40, 0x04, 0x02, 0x01, 0x02, 0x01
IS_LATER_FRAGMENT = 0x02
FAMILIES = {"ipv4-flowspec": ip_network("203.0.113.0/24"), "ipv6-flowspec": ip_network("2001:db8::/120")}

FILTERS = [
    *(a_filter(protocol=TCP, tcp_flags_set=1 << bit, tcp_flags_clear=0x80 >> bit) for bit in range(8)),
    a_filter(protocol=TCP, tcp_flags_set=0xFF),
    a_filter(protocol=TCP, tcp_flags_set=0, tcp_flags_clear=0xFF),
    a_filter(protocol=TCP, tcp_flags_set=0x29, tcp_flags_clear=0xD6),
    a_filter(protocol=UDP, source_ports=(0, 0), destination_ports=(0, 0), fragment=False),
    a_filter(protocol=UDP, source_ports=(1024, 65535), destination_ports=(0, 1023)),
    a_filter(protocol=UDP, source_ports=(53, 53), packet_bytes=(0, 255)),
    a_filter(packet_bytes=(256, 65535)),
    a_filter(protocol=UDP, fragment=True),
    *(a_filter(protocol=number) for number in (0, 1, 4, 47, 58, 94, 132, 255)),
]
EIGHTS = [FILTERS[first : first + 8] for first in range(0, len(FILTERS), 8)]

Packet = namedtuple("Packet", "protocol source_port destination_port flags length later")
PORTS, LENGTHS = (0, 1, 53, 1023, 1024, 65535), (60, 255, 256, 65535)
PACKETS = [
    *(Packet(TCP, 1024, 80, flags, 60, False) for flags in range(256)),
    *(Packet(UDP, *ports, 0, length, False) for ports in product(PORTS, PORTS) for length in LENGTHS),
    *(Packet(number, 0, 0, 0, 60, later) for number in range(256) for later in (False, True)),
]


def meant(match, packet):
    """As docs/events.md defines a filter."""

    def inside(span, value):
        return span is None or span[0] <= value <= span[1]

    wanted, unwanted = match.tcp_flags_set or 0, match.tcp_flags_clear or 0
    needs_header = match.source_ports or match.destination_ports or wanted or unwanted
    return (
        match.protocol in (None, packet.protocol)
        and match.fragment in (None, packet.later)
        and not (needs_header and packet.later)
        and inside(match.source_ports, packet.source_port)
        and inside(match.destination_ports, packet.destination_port)
        and inside(match.packet_bytes, packet.length)
        and packet.flags & (wanted | unwanted) == wanted
    )


def compares(operator, data, value):
    return bool(operator & (LESS if data < value else GREATER if data > value else EQUAL))


def has_bits(operator, data, value):
    return (data & value == value if operator & ALL_BITS else data & value != 0) != bool(operator & NOT)


def holds(terms, test, data):
    """AND binds more tightly than OR. Data that the packet does not have matches nothing."""
    if data is None:
        return False
    alternatives = []
    for term in terms:
        result = test(term["op"], data, term["value"])
        alternatives.append(alternatives.pop() & result if term["op"] & AND else result)
    return any(alternatives)


def matched(rule, packet):
    has_ports = packet.protocol in (TCP, UDP) and not packet.later
    components = {
        PROTOCOL: (compares, packet.protocol),
        SOURCE_PORT: (compares, packet.source_port if has_ports else None),
        DESTINATION_PORT: (compares, packet.destination_port if has_ports else None),
        TCP_FLAGS: (has_bits, packet.flags if has_ports and packet.protocol == TCP else None),
        LENGTH: (compares, packet.length),
        FRAGMENT: (has_bits, IS_LATER_FRAGMENT * packet.later),
    }
    return all(holds(terms, *components[code]) for code, terms in rule.items() if code != DESTINATION)


def selection(test, match):
    return [number for number, packet in enumerate(PACKETS) if test(match, packet)]


def test_each_rule_matches_just_its_filters_packets_and_can_be_withdrawn(
    kafka, topic, router, spawn, tmp_path
):
    starts = [
        event("start", str(network[host]), filters=filters)
        for network in FAMILIES.values()
        for host, filters in enumerate(EIGHTS, 1)
    ]
    produce(kafka, topic, starts)
    settings = {"bootstrap_servers": kafka, "output_topic": topic, "protect": PROTECT}
    host = ExaBgpHost(spawn, tmp_path, router, settings)
    host.wait_for(lambda: len(router.table(*FAMILIES)) == 2 * len(FILTERS), "the rules")
    expected = sorted(selection(meant, each) for each in FILTERS)
    assert all(expected)
    for family in FAMILIES:
        assert sorted(selection(matched, rule) for rule in router.flow_rules(family)) == expected

    # A filter that stops being safe loses its rule in spite of the hold.
    unsafe = [a_filter(protocol=0, safe=False), *EIGHTS[2][1:]]
    produce(kafka, topic, [event("update", "203.0.113.3", filters=unsafe)])
    host.wait_for(lambda: len(router.table(*FAMILIES)) == 2 * len(FILTERS) - 1, "the harmful rule to go")

    # With these settings the rules are withdrawn in the words in which ExaBGP lists them.
    host.kill_respond()
    host.configure(settings | {"protect": ["198.51.100.0/24"]})
    host.revive_respond()
    host.wait_for(lambda: not router.table(*FAMILIES), "the leftovers to go")
    assert host.metrics().value("ctd_respond_exabgp_replies_total", reply="error") == 0
    assert host.process.stop() == 0
