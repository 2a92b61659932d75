"""A made-up hoster and what happens to it, as its border router samples it: inbound, but for one flood.

Every address is in a documentation or reserved range.
"""

from dataclasses import dataclass, replace

from ctd_worker.demo.streams import ACK, FIN, PSH, SYN, TCP, UDP, Hosts, Stream


@dataclass(frozen=True, slots=True)
class Episode:
    """Something out of the ordinary: an attack, or a harmless decoy that resembles one."""

    name: str
    start: float
    seconds: float
    streams: tuple[Stream, ...]
    """All from the same sources to the same targets."""
    ramp_seconds: float = 0.0
    """How long it takes to swell to its full rate, and to fade again."""

    @property
    def end(self) -> float:
        return self.start + self.seconds

    @property
    def target(self) -> str:
        """An address or a CIDR prefix, spelled as an event's victim is."""
        return self.streams[0].targets.network

    @property
    def origin(self) -> str:
        """The CIDR prefix that the sources are in."""
        return self.streams[0].sources.network


def _web(visitors: Hosts, server: Hosts, packets_per_second: float) -> tuple[Stream, ...]:
    """What an HTTPS server receives. Most of it acknowledges what the server sends."""
    mix = (
        (0.03, TCP, SYN, (52, 64)),
        (0.60, TCP, ACK, (40, 64)),
        (0.16, TCP, PSH | ACK, (90, 900)),
        (0.03, TCP, ACK, (1400, 1480)),  # uploads
        (0.03, TCP, FIN | ACK, (40, 52)),
        (0.13, UDP, 0, (60, 110)),  # QUIC's acknowledgements
        (0.02, UDP, 0, (1228, 1280)),  # QUIC's handshakes
    )
    longer_header = 20 * (":" in server.network)
    return tuple(
        Stream(
            visitors,
            server,
            share * packets_per_second,
            proto,
            (least + longer_header, most + longer_header),
            dport=443,
            tcp_flags=flags,
        )
        for share, proto, flags, (least, most) in mix
    )


_SHOP = Hosts("203.0.113.10")
_NEWS_SITE = Hosts("203.0.113.20")
_MAIL_SERVER = Hosts("203.0.113.25")
_GAME_SERVER = Hosts("203.0.113.40")
_NAME_SERVER = Hosts("203.0.113.53")
_RESOLVER = Hosts("203.0.113.54")
_BACKUP_STORE = Hosts("203.0.113.90")
_SHOP_V6 = Hosts("2001:db8:10::443")
_OFFICES = Hosts("198.51.100.0/24", 254)
_BUSY_OFFICES = Hosts(_OFFICES.network, 120, skew=2.5)

_RENTED_SERVER = Hosts("203.0.113.77")

PROTECTED = ("203.0.113.0/24", "198.51.100.0/24", "2001:db8:10::/48")
CUSTOMERS = """\
prefix,name,policy
203.0.113.10,Example Shop,
2001:db8:10::/48,Example Shop,
203.0.113.20,Example News,
203.0.113.40,Example Games,
203.0.113.64/28,Example Agency,
198.51.100.0/24,Example Offices,
"""
REPORTED_VICTIM = _SHOP_V6.network
"""The demo ends with the report on the attack on this host."""

_PUBLIC = Hosts("100.64.0.0/12", 200_000, skew=3)
_CONTENT_NETWORKS = Hosts("192.0.2.0/25", 60, skew=2)
_NAME_SERVERS = Hosts("100.84.0.0/14", 3000, skew=4)
_GAME_PORT = 27015

BACKGROUND = (
    *_web(_PUBLIC, _SHOP, 15_000),
    *_web(_PUBLIC, _NEWS_SITE, 6000),
    *_web(Hosts("2001:db8:c000::/36", 50_000, skew=3), _SHOP_V6, 6000),
    Stream(Hosts("100.80.0.0/14", 400, skew=3), _MAIL_SERVER, 800, TCP, (52, 1500), dport=25, tcp_flags=ACK),
    Stream(Hosts("100.96.0.0/12", 96), _GAME_SERVER, 96 * 64, UDP, (70, 220), dport=_GAME_PORT),
    Stream(_NAME_SERVERS, _NAME_SERVER, 2000, UDP, (60, 110), dport=53),
    Stream(_NAME_SERVERS, _RESOLVER, 1500, UDP, (90, 600), sport=53),
    Stream(_CONTENT_NETWORKS, _BUSY_OFFICES, 22_000, TCP, (1440, 1500), sport=443, tcp_flags=ACK),
    Stream(_CONTENT_NETWORKS, _BUSY_OFFICES, 7000, TCP, (52, 700), sport=443, tcp_flags=PSH | ACK),
    Stream(_CONTENT_NETWORKS, _BUSY_OFFICES, 400, TCP, (52, 60), sport=443, tcp_flags=SYN | ACK),
    Stream(_CONTENT_NETWORKS, _BUSY_OFFICES, 13_000, UDP, (1228, 1380), sport=443),
    Stream(Hosts("100.88.0.0/14", 40), _OFFICES, 20, UDP, (76, 76), sport=123),
)

CYCLE_SECONDS = 420.0
"""The episodes below are dated from the beginning of a cycle. It is long enough for each incident to end."""

# An answer of some 3,500 bytes arrives in three fragments, of which only the first has ports.
_FIRST_FRAGMENTS = Stream(Hosts("3fff::/20", 1900, skew=1.5), _SHOP_V6, 65_000, UDP, (1280, 1280), sport=53)
_LATER_FRAGMENTS = replace(_FIRST_FRAGMENTS, sport=0, dport=0)

ATTACKS = (
    Episode(
        "UDP flood from 5 servers",
        start=5,
        seconds=60,
        streams=(
            Stream(Hosts("198.18.0.0/16", 5), _GAME_SERVER, 240_000, UDP, (1052, 1428), dport=_GAME_PORT),
        ),
    ),
    Episode(
        "Spoofed SYN flood",
        start=80,
        seconds=60,
        streams=(Stream(Hosts("240.0.0.0/5"), _SHOP, 300_000, TCP, (60, 60), dport=443, tcp_flags=SYN),),
    ),
    Episode(
        "NTP carpet bombing",
        start=155,
        seconds=60,
        streams=(
            Stream(Hosts("198.19.0.0/16", 900, skew=1.5), _OFFICES, 250_000, UDP, (468, 468), sport=123),
        ),
    ),
    Episode(
        "DNS reflection on IPv6",
        start=230,
        seconds=60,
        streams=(_FIRST_FRAGMENTS, _LATER_FRAGMENTS, replace(_LATER_FRAGMENTS, packet_bytes=(700, 1250))),
    ),
)

OUTGOING_FLOOD = Episode(
    "Outgoing SYN flood",
    start=0,
    seconds=20,
    streams=(
        Stream(
            _RENTED_SERVER,
            Hosts("198.18.0.0/15"),
            200_000,
            TCP,
            (60, 60),
            dport=80,
            tcp_flags=SYN,
            outgoing=True,
        ),
    ),
)
"""It is no part of the cycle, as only a worker with --outbound can judge it. A scenario dates it."""

DECOYS = (
    Episode(
        "flash crowd", start=100, seconds=150, streams=_web(_PUBLIC, _NEWS_SITE, 90_000), ramp_seconds=20
    ),
    Episode(
        "large backup",
        start=30,
        seconds=90,
        streams=(Stream(Hosts("192.0.2.200"), _BACKUP_STORE, 78_000, TCP, (1500, 1500), 51_812, 873, ACK),),
    ),
)
