"""IP protocols and TCP flags as collectors spell them."""

import re

from ctd_worker.flows.readers.cells import parse_number

ICMP, ICMPV6 = 1, 58

_PROTOCOL_NAMES = {
    ICMP: "icmp",
    2: "igmp",
    4: "ipv4 ipip ipencap",
    6: "tcp",
    17: "udp",
    41: "ipv6",
    43: "ipv6route",
    44: "ipv6frag frag6",
    46: "rsvp",
    47: "gre",
    50: "esp",
    51: "ah",
    ICMPV6: "ipv6icmp icmpv6 icmp6",
    59: "ipv6nonxt",
    60: "ipv6opts",
    88: "eigrp",
    89: "ospf ospfigp",
    103: "pim",
    112: "vrrp",
    115: "l2tp",
    132: "sctp",
    136: "udplite",
}
_PROTOCOLS = {name: number for number, names in _PROTOCOL_NAMES.items() for name in names.split()}
_FLAG_NAMES = {"fin": 1, "syn": 2, "rst": 4, "psh": 8, "push": 8, "ack": 16, "urg": 32, "ece": 64, "cwr": 128}
_FLAG_LETTERS = {name[0]: bit for name, bit in _FLAG_NAMES.items()}


def parse_protocol(text: str) -> float:
    """A number or a name. A name that is not known here gives 0, as it says nothing against the flow."""
    if text[:1].isalpha() or text.lower() == "3pc":
        return _PROTOCOLS.get(re.sub(r"[\W_]", "", text.lower()), 0)
    return parse_number(text)


def parse_flags(text: str) -> float:
    """Decimal, 0x hexadecimal, names ("syn,ack") or letters ("...A..S.")."""
    text = text.lower()
    if text.startswith("0x"):
        return parse_hex_flags(text)
    if re.match(r"[-+]?\.?\d", text):
        return parse_number(text)
    bits = {_FLAG_NAMES[word] for word in re.findall("[a-z]+", text) if word in _FLAG_NAMES}
    if not bits and set(text) <= {".", ",", *_FLAG_LETTERS}:
        bits = {_FLAG_LETTERS.get(letter, 0) for letter in text}
    return sum(bits)


def parse_hex_flags(text: str) -> float:
    return int(text, 16) if re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,4}", text) else 0
