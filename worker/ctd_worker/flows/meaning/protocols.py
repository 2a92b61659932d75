"""IP protocols, ports and TCP flags as collectors spell them."""

import re
from collections.abc import Callable
from functools import partial, reduce
from operator import or_

from ctd_worker.flows.readers.cells import ABSENT, UNREADABLE, parse_number

ICMP, TCP, UDP, IPV6_ROUTING, IPV6_FRAGMENT, ICMPV6 = 1, 6, 17, 43, 44, 58
FIN, SYN, RST, PSH, ACK, URG, ECE, CWR = (1 << bit for bit in range(8))

_IANA_KEYWORDS = """
    hopopt icmp igmp ggp ipv4 st tcp cbt egp igp bbnrccmon nvpii pup argus emcon xnet chaos udp mux dcnmeas
    hmp prm xnsidp trunk1 trunk2 leaf1 leaf2 rdp irtp isotp4 netblt mfensp meritinp dccp 3pc idpr xtp ddp
    idprcmtp tp il ipv6 sdrp ipv6route ipv6frag idrp rsvp gre dsr bna esp ah inlsp swipe narp mobile tlsp
    skip ipv6icmp ipv6nonxt ipv6opts - cftp - satexpak kryptolan rvd ippc - satmon visa ipcv cpnx cphb wsn
    pvp brsatmon sunnd wbmon wbexpak isoip vmtp securevmtp vines iptm nsfnetigp dgp tcf eigrp ospfigp
    spriterpc larp mtp ax25 - micp sccsp etherip encap - gmtp ifmp pnni pim aris scps qnx - ipcomp snp
    compaqpeer ipxinip vrrp pgm - l2tp ddx iatp stp srp uti smp sm ptp isisoveripv4 fire crtp crudp sscopmce
    iplt sps pipe sctp fc rsvpe2eignore mobilityheader udplite mplsinip manet hip shim6 wesp rohc ethernet
    aggfrag nsh
"""
"""In the order of their numbers, from 0, without punctuation."""
_OTHER_NAMES = {
    0: "ip",
    4: "ipip ipencap ipinip",
    17: "rtp rtcp udt",  # Argus names these in place of the UDP that carries them.
    44: "frag6",
    50: "ipsecesp",
    51: "ipsecah",
    ICMPV6: "icmpv6 icmp6",
    89: "ospf",
    124: "isis",
}
_PROTOCOLS = {name: number for number, name in enumerate(_IANA_KEYWORDS.split())} | {
    name: number for number, names in _OTHER_NAMES.items() for name in names.split()
}
_NO_PROTOCOL = ("unknown", "unknowntransport", "unassigned", "other")
_LAYERS = (
    *("ethernet", "ipv4", "ipv6", "tcp", "udp", "mpls", "dot1q", "icmp", "icmpv6", "gre"),
    *("ipv6headerrouting", "ipv6headerfragment"),
)
"""In the order of goflow2's numbers for them, from 0."""
_LAYER_OF_NUMBER = {str(number): name for number, name in enumerate(_LAYERS)}

_FLAG_NAMES = {"fin": FIN, "syn": SYN, "rst": RST, "psh": PSH, "push": PSH, "ack": ACK, "urg": URG}
_FLAG_NAMES |= {"ece": ECE, "cwr": CWR}
_FLAG_LETTERS = {name[0]: bit for name, bit in _FLAG_NAMES.items()} | dict.fromkeys(".,*_- ", 0)
_ZEEK_LETTERS = {"S": SYN, "H": SYN | ACK, "A": ACK, "D": ACK, "F": FIN, "R": RST, "Q": SYN, "I": FIN | RST}
_ARGUS_STATES = {"REQ": (SYN, 0), "ACC": (SYN, SYN | ACK)}
NETOBSERV_PAIRS = {0x100: SYN | ACK, 0x200: FIN | ACK, 0x400: RST | ACK}
"""NetObserv sets one bit of its own in place of two that came in one packet."""


def parse_protocol(text: str) -> float:
    """A number, a name, or both as in "TCP (6)"."""
    name = re.sub(r"[\W_]", "", text.lower())
    if name in _PROTOCOLS:
        return _PROTOCOLS[name]
    if numbered := re.fullmatch(r"[\w -]+\((\d{1,3})\)", text, re.ASCII):
        return int(numbered[1])
    return ABSENT if name in _NO_PROTOCOL else parse_port(text)


def parse_upper_layer(text: str) -> float:
    """The protocol after the first IPv6 header's extensions, in a list of layers; ABSENT if none shows."""
    names = [_LAYER_OF_NUMBER.get(word, word) for word in re.findall(r"\w+", text.lower())]
    inner = names[names.index("ipv6") + 1 :] if "ipv6" in names else []
    return _PROTOCOLS.get(next((name for name in inner if not name.startswith("ipv6header")), ""), ABSENT)


def parse_port(text: str) -> float:
    """Decimal or 0x hexadecimal."""
    return _parse_hex(text) if text[:2].lower() == "0x" else parse_number(text)


def flag_parser(notation: str, *, reverse: bool) -> Callable[[str], float]:
    """For text in one of the FLAG_NOTATIONS. Zeek's and Argus's hold both directions in one field."""
    if notation in ("zeek", "argus"):
        return partial(_parse_history if notation == "zeek" else _parse_state, reverse=reverse)
    return _parse_hex if notation == "hex" else _parse_flags


def _parse_flags(text: str) -> float:
    """Decimal, 0x hexadecimal, bits ("00010010"), names ("syn,ack") or letters ("...A..S.", "FS PA")."""
    text = text.lower().replace("synack", "syn ack")
    if re.fullmatch("[01]{6,16}", text):
        return int(text, 2)
    if re.match(r"[-+]?\.?\d", text):
        return parse_port(text)
    if bits := {_FLAG_NAMES[word] for word in re.findall("[a-z]+", text) if word in _FLAG_NAMES}:
        return sum(bits)
    return sum({_FLAG_LETTERS[letter] for letter in text}) if set(text) <= set(_FLAG_LETTERS) else UNREADABLE


def _parse_hex(text: str) -> float:
    return int(text, 16) if re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,4}", text) else UNREADABLE


def _parse_history(text: str, *, reverse: bool) -> float:
    """Capitals are the originator's packets, small letters the responder's."""
    return reduce(or_, (_ZEEK_LETTERS.get(letter, 0) for letter in (text.swapcase() if reverse else text)), 0)


def _parse_state(text: str, *, reverse: bool) -> float:
    """Each side's letters, as in "S_RA", or a word for the state of the connection."""
    if "_" not in text:
        return _ARGUS_STATES.get(text, (0, 0))[reverse]
    letters = text.lower().split("_")[reverse]
    return sum({_FLAG_LETTERS.get(letter, 0) for letter in letters})
