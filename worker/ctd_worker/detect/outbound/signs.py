"""The sorts of outgoing traffic that may be a flood, and the limit of each.

A server is meant to send much, so its rate says little. Only traffic with one of these signs is counted.
"""

from dataclasses import dataclass
from enum import IntEnum

from ctd_worker.detect.rises.alarm import CLIENT_PATIENCE_SECONDS


class Sign(IntEnum):
    """The numbers are stored."""

    NONE = 0
    SYNS = 1
    DATAGRAMS = 2
    FULL_DATAGRAMS = 3
    ICMP = 4
    ACKS = 5
    REQUESTS = 6
    AMPLIFIED = 7
    LIKE_A_TUNNEL = 8
    LIKE_QUERIES = 9
    LIKE_CLIENTS = 10
    OVERWHELMING = 11
    SPRAYED = 12
    LIKE_A_SERVICE = 13
    UNANSWERED_ACKS = 14


@dataclass(frozen=True, slots=True)
class Terms:
    """When traffic with a sign is an attack."""

    traffic: str
    """As an event's `excess` words it."""
    floors: float
    patience: float
    """Seconds for which it must last."""
    packets_only: bool = False
    doubt: str | None = None
    """Why it may be wanted. Such traffic counts only beyond what the host usually sends of it. All other
    counts in full, so that a flood is found even if it was there first, or grew slowly."""


_LASTING = CLIENT_PATIENCE_SECONDS

TERMS = {
    Sign.SYNS: Terms("TCP that opens no connection", 1, 0),
    Sign.DATAGRAMS: Terms("packets that need no handshake, to one target", 1, 0),
    # It takes a second step to see that the ports are not those of a transfer's few connections.
    Sign.FULL_DATAGRAMS: Terms("large UDP packets from changing ports, to one target", 1, 5),
    # A victim's answers are excused by what it receives, and one step's samples may show too little of that.
    Sign.ICMP: Terms("ICMP to one target", 1, 10),
    # Real clients and servers send one or two floors of the next four in a busy moment.
    Sign.ACKS: Terms("TCP outside any connection, to one target", 3, _LASTING, packets_only=True),
    Sign.REQUESTS: Terms("DNS, QUIC or VPN requests of one size, to one target", 3, _LASTING),
    Sign.AMPLIFIED: Terms("large answers of a service that reflects, to one target", 3, _LASTING),
    Sign.SPRAYED: Terms("UDP of one size, to many addresses", 3, _LASTING),
    Sign.LIKE_A_SERVICE: Terms(
        "UDP to many addresses of one network",
        5,
        _LASTING,
        doubt="The addresses may be the clients of a service, who share a provider.",
    ),
    Sign.LIKE_A_TUNNEL: Terms(
        "a few unanswered flows that need no handshake",
        5,
        _LASTING,
        doubt="It keeps to a few flows, and may be a transfer or a tunnel.",
    ),
    Sign.LIKE_QUERIES: Terms(
        "DNS, QUIC or VPN requests to one target",
        5,
        _LASTING,
        doubt="It may be the requests of a busy client, such as a resolver that forwards.",
    ),
    Sign.LIKE_CLIENTS: Terms(
        "requests or acknowledgements to one target",
        15,
        _LASTING,
        packets_only=True,
        doubt="The host has other traffic of clients, and may be a NAT, a proxy or a resolver.",
    ),
    Sign.UNANSWERED_ACKS: Terms(
        "acknowledgements of data that is not seen to come",
        5,
        _LASTING,
        packets_only=True,
        doubt="It may acknowledge a download that comes in by a path that is not sampled.",
    ),
    Sign.OVERWHELMING: Terms(
        "unanswered packets in a few connections",
        100,
        _LASTING,
        packets_only=True,
        doubt="It may be a very fast transfer or tunnel.",
    ),
}
