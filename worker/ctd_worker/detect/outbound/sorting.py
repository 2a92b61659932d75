"""Which sign each outgoing stream shows, if any.

All but one are found where only the way out is sampled. What comes back mostly excuses a stream.
"""

from functools import cached_property

import numpy as np

from ctd_worker.detect.arrays import Mask, ratio
from ctd_worker.detect.measure.streams import Spans, Streams
from ctd_worker.detect.outbound import connections
from ctd_worker.detect.outbound.aim import Aim, Grouping
from ctd_worker.detect.outbound.signs import Sign
from ctd_worker.steps import kinds as k
from ctd_worker.steps.keys import Indices

HALF_OPEN_SHARE = 1 / 3
"""Of a client's TCP. Even the shortest connection sends four more packets after its SYN."""
ACKNOWLEDGED = 0.02
"""Packets that come back for each one sent, in a transfer that acknowledges sparingly."""
ANSWERED = 0.6
"""The same in an exchange: a packet for a packet, less the error of sampling."""
CLIENT_SHARE = 0.25
"""A host whose other traffic as a client is this share of a suspected flood may be a NAT or a resolver."""
REQUEST_SHARE = 0.005
"""Real connections send requests, SYNs or FINs at this share of their acknowledgements, or more."""
CARRYING_BYTES = 700
"""Packets of this mean size or more may carry a transfer."""
SMALLEST_TUNNELLED_BYTES = 64
"""A smaller packet has no room for a tunnel's header and an acknowledgement."""
CALL_BYTES = (200, 222)
"""Telephone calls in G.711 have one size, which depends on the framing, and even ports."""
FEWEST_WITH_SEVERAL_PORTS = 10
"""Fewer addresses that get packets of mixed sizes on several ports may each be a video call."""
MOST_TUNNELS = 20
"""Into one block. Packets of a tunnel's protocol to more addresses are a spray."""
MOST_FRAGMENTS = 8.0
"""Later fragments for each first one in wanted traffic. A jumbo frame makes six."""

_DNS, _QUIC = 53, 443
_VPN_PORTS = (500, 1194, 1701, 2408, 3478, 4500, 4789, 6081, 8472, 9993, 33001, 41641, 51820)
"""IKE, OpenVPN, L2TP, WARP, TURN, IPsec, VXLAN, Geneve, flannel, ZeroTier, Aspera, Tailscale, WireGuard."""
_TUNNELS = (4, 41, 47, 97, 115, 137)
"""IP in IP, 6in4, GRE, EtherIP, L2TP and MPLS in IP."""
_NEVER_ABUSED = (0, 50, 51, 132)
"""Records without a protocol, ESP, AH and SCTP, of which no stream can be told from a wanted one."""


def may_show_a_sign(streams: Streams) -> Mask:
    """All but the bulk of what servers send, and what a victim's TCP answers: SYN-ACKs and resets."""
    kind = streams.kind
    is_reset = (kind.shape == k.STRAY) & (streams.tcp_flags & k.RST > 0)
    served = kind.is_reply & (~kind.needs_no_handshake)
    harmless: Mask = served | is_reset | (kind.shape == k.SYN_ACK)
    return ~harmless


class Sorter:
    def __init__(self, aim: Aim, received: Streams, ports: connections.PortMemory, tick: int) -> None:
        self._aim, self._streams, self._kind, self._received = aim, aim.streams, aim.streams.kind, received
        whole = ~self._kind.is_later_fragment
        self._tcp, self._udp = ((self._kind.protocol == each) & whole for each in (k.TCP, k.UDP))
        self._half_open = self._tcp & np.isin(self._kind.shape, (k.SYN_ONLY, k.STRAY))
        ported = (self._tcp | self._udp) & ~self._half_open
        self._few = connections.in_few_connections(aim, ported, ports, tick)
        self._signs = np.zeros(len(aim.streams), np.intp)

    def signs(self) -> Indices:
        """A `Sign` for each stream. The first that is found stands."""
        self._sort_half_open()
        self._sort_udp()
        self._sort_icmp()
        self._sort_other_protocols()
        self._sort_tcp()
        self._sort_fragments()
        self._sort_what_is_left()
        self._excuse_clients()
        return self._signs

    def _mark(self, chosen: Mask, sign: Sign) -> None:
        self._signs[chosen & (self._signs == Sign.NONE)] = sign

    def _sort_half_open(self) -> None:
        """SYNs and odd flags, wherever they go, with too little other TCP to be a client's."""
        aim, half_open = self._aim, self._half_open
        if not half_open.any():
            return
        # Neither a transfer nor a service vouches for the host's SYNs.
        as_client = self._tcp & ~self._half_open & ~self._few & ~self._tcp_served

        def are_alone(chosen: Mask, groups: Grouping) -> Mask:
            own, others = groups.total(aim.packets * chosen), groups.total(aim.packets * as_client)
            return chosen & (own >= HALF_OPEN_SHARE * (own + others))

        aimed = are_alone(aim.is_aimed(half_open), aim.blocks)
        self._mark(aimed | are_alone(half_open & ~aimed, aim.senders), Sign.SYNS)

    def _sort_udp(self) -> None:
        aim, kind = self._aim, self._kind
        if not self._udp.any():
            return
        amplified = self._udp & kind.is_reply & kind.unsolicited & ~self._by_arrangement
        self._mark(aim.has_one_target(amplified), Sign.AMPLIFIED)

        udp = self._udp & ~kind.is_reply & ~_keeps_to(self._streams.source_ports, _VPN_PORTS)
        udp &= ~connections.to_clients(aim, udp)
        lasting = udp & (self._few | connections.in_light_connections(aim, udp))
        returned = aim.returned(udp, self._received.kind.protocol == k.UDP)
        aimed = aim.is_aimed(udp)
        suspect = aimed & (returned < np.where(lasting, ACKNOWLEDGED, ANSWERED))
        # No client sends floors of UDP to a low port, but for DNS and QUIC.
        self._mark(suspect & kind.is_request & ~self._as_client & ~self._by_arrangement, Sign.DATAGRAMS)
        one_size, is_large = aim.has_one_size(suspect), aim.mean_size(suspect) >= CARRYING_BYTES
        self._mark(one_size & self._are_calls, Sign.LIKE_A_TUNNEL)
        self._sort_steady_udp(suspect & lasting & ~self._to_vpn, one_size, is_large)
        self._sort_changing_udp(suspect & ~lasting, one_size, is_large)
        self._sort_scattered_udp(udp & ~aimed & ~lasting & ~self._as_client)

    def _sort_steady_udp(self, steady: Mask, one_size: Mask, is_large: Mask) -> None:
        """A few flows, of which only small filler is surely no tunnel."""
        aim, wanted = self._aim, self._as_client | self._by_arrangement
        self._mark(connections.to_one_port(aim, steady) & one_size & ~is_large & ~wanted, Sign.DATAGRAMS)
        acknowledges = self._as_client & (self._kind.shape == k.BARE)
        self._mark(steady & ~acknowledges & (one_size | aim.is_heavy(steady)), Sign.LIKE_A_TUNNEL)

    def _sort_changing_udp(self, changing: Mask, one_size: Mask, is_large: Mask) -> None:
        aim, heavy = self._aim, self._aim.is_heavy(changing)
        self._mark(changing & self._to_vpn & is_large, Sign.LIKE_A_TUNNEL)
        self._mark(changing & self._as_client & one_size, Sign.REQUESTS)
        self._mark(changing & self._as_client, Sign.LIKE_QUERIES)
        self._mark(heavy & is_large, Sign.FULL_DATAGRAMS)
        # Thinly sampled clients look like a spray, until addresses are seen with several ports.
        several = aim.blocks.total(changing & ~self._streams.one_connection)
        ports_change = heavy | (several >= np.where(one_size, 1, FEWEST_WITH_SEVERAL_PORTS))
        self._mark((changing & ports_change) | connections.to_one_port(aim, changing), Sign.DATAGRAMS)
        self._mark(changing & one_size & ~is_large, Sign.SPRAYED)
        self._mark(changing, Sign.LIKE_A_SERVICE)

    def _sort_scattered_udp(self, scattered: Mask) -> None:
        """Filler that is sprayed more widely than any block. A victim's answers come from one port."""
        aim, is_small = self._aim, self._streams.sizes.most < CARRYING_BYTES
        unlike_answers = is_small & ~connections.from_a_shared_port(aim, scattered) & ~self._are_calls
        filler = aim.has_one_size(scattered, aim.senders)
        self._mark(filler & (self._kind.is_request | unlike_answers), Sign.SPRAYED)

    def _sort_icmp(self) -> None:
        """Records do not tell pings from errors, and any packet may provoke an error."""
        icmp = np.isin(self._kind.protocol, (k.ICMP, k.ICMPV6))
        if icmp.any():
            provoked = self._aim.returned(icmp, np.ones(len(self._received), bool)) >= ANSWERED
            self._mark(self._aim.has_one_target(icmp) & ~provoked, Sign.ICMP)

    def _sort_other_protocols(self) -> None:
        aim, protocol = self._aim, self._kind.protocol
        others = ~np.isin(protocol, (k.TCP, k.UDP, k.ICMP, k.ICMPV6, k.IPV6_FRAGMENT, *_NEVER_ABUSED))
        if not others.any():
            return
        aimed, tunnel = aim.is_aimed(others), np.isin(protocol, _TUNNELS)
        sprayed = aim.blocks.total(ratio(others, aim.pairs.total(others))) > MOST_TUNNELS
        self._mark(aimed & ~tunnel, Sign.DATAGRAMS)
        returned = aim.returned(others, np.isin(self._received.kind.protocol, _TUNNELS))
        suspect = aimed & (returned < ACKNOWLEDGED)
        one_size, size = aim.has_one_size(suspect), aim.mean_size(suspect)
        may_be_acknowledgements = (size >= SMALLEST_TUNNELLED_BYTES) & (size <= k.SIZE_LIMITS[k.BARE])
        filler = one_size & (size < CARRYING_BYTES) & ~may_be_acknowledgements
        self._mark((suspect & sprayed) | filler, Sign.DATAGRAMS)
        # Large packets of mixed sizes are just what a tunnel carries.
        self._mark(one_size | (suspect & (size < CARRYING_BYTES)), Sign.LIKE_A_TUNNEL)

    def _sort_tcp(self) -> None:
        """Packets that claim a connection, from ports that keep changing, as in an ACK flood."""
        aim, streams = self._aim, self._streams
        tcp = self._tcp & ~self._half_open & ~self._few & ~self._tcp_served
        if not tcp.any():
            return
        whole_connections = streams.tcp_flags & (k.SYN | k.FIN) > 0
        bare = np.isin(self._kind.shape, (k.BARE, k.BARE_UNFLAGGED))
        filler = bare | (aim.has_one_size(tcp) & (self._kind.shape != k.FULL))
        to_any_port = streams.destination_ports.least != streams.destination_ports.most
        suspect = aim.is_aimed(tcp & ~whole_connections & (filler | (to_any_port & ~self._kind.is_request)))
        answers = self._received.kind.in_session & (self._received.kind.protocol == k.TCP)
        self._mark(suspect & (aim.returned(suspect, answers) < ANSWERED), Sign.ACKS)

    def _sort_fragments(self) -> None:
        aim, fragments = self._aim, self._kind.is_later_fragment
        if not fragments.any():
            return
        firsts = self._udp & np.isin(self._signs, (Sign.NONE, Sign.LIKE_A_TUNNEL))
        excused = MOST_FRAGMENTS * aim.blocks.total(aim.packets * firsts)
        # A flow cache may export the fragments a moment before their flow.
        lone = aim.is_aimed(fragments) & (aim.blocks.total(aim.packets * fragments) > excused)
        self._mark(lone, Sign.FULL_DATAGRAMS)

    def _sort_what_is_left(self) -> None:
        """Lasting connections that carry no TCP data."""
        steady = self._few & ~(self._tcp & (self._kind.shape > k.BARE))
        returned = self._aim.returned(steady, ~self._received.kind.unsolicited)
        unanswered = self._aim.is_heavy(steady) & (returned < ACKNOWLEDGED)
        # Where only the way out is sampled, every download's acknowledgements are unanswered.
        if self._received.kind.in_session.any():
            self._mark(unanswered & self._tcp & ~self._tcp_served, Sign.UNANSWERED_ACKS)
        self._mark(unanswered, Sign.OVERWHELMING)

    def _excuse_clients(self) -> None:
        """Many clients behind one address may together send what would be a flood from one."""
        aim, signs = self._aim, self._signs
        suspect = np.isin(signs, (Sign.ACKS, Sign.REQUESTS, Sign.LIKE_QUERIES, Sign.SPRAYED))
        if not suspect.any():
            return
        rest = aim.packets * ((signs == Sign.NONE) & ~self._few)
        elsewhere = aim.senders.total(rest * self._kind.is_request)
        is_busy = elsewhere >= CLIENT_SHARE * aim.senders.total(aim.packets * suspect)
        asking = aim.blocks.total(rest * (self._tcp & self._kind.is_request & ~self._tcp_served))
        asks = asking >= REQUEST_SHARE * aim.blocks.total(aim.packets * suspect)
        signs[suspect & (is_busy | (asks & self._kind.is_request))] = Sign.LIKE_CLIENTS

    @cached_property
    def _tcp_served(self) -> Mask:
        """From a server on a high port, to many clients or to the many ports of one proxy."""
        (least, most), tcp = self._streams.source_ports, self._tcp & ~self._half_open
        to_a_proxy = (least == most) & ~self._streams.one_connection
        served: Mask = (tcp & to_a_proxy) | connections.to_clients(self._aim, tcp)
        return served

    @cached_property
    def _are_calls(self) -> Mask:
        streams, (smallest, largest) = self._streams, CALL_BYTES
        even = ~(np.array([*streams.source_ports, *streams.destination_ports]) % 2).any(axis=0)
        calls: Mask = even & (streams.sizes.least >= smallest) & (streams.sizes.most <= largest)
        return calls

    @cached_property
    def _to_vpn(self) -> Mask:
        return _keeps_to(self._streams.destination_ports, _VPN_PORTS)

    @cached_property
    def _as_client(self) -> Mask:
        """UDP of which real clients send much."""
        ports = self._streams.destination_ports
        is_query = _keeps_to(ports, (_DNS,)) & (self._kind.shape <= k.SMALL)
        return self._to_vpn | _keeps_to(ports, (_QUIC,)) | is_query

    @cached_property
    def _by_arrangement(self) -> Mask:
        """Both ends use one port, as two routers that exchange logs do."""
        streams = self._streams
        same: Mask = streams.one_connection & (streams.source_ports.least == streams.destination_ports.least)
        same &= self._kind.service != k.PORT_ZERO
        return same


def _keeps_to(spans: Spans, ports: tuple[int, ...]) -> Mask:
    keeps: Mask = np.isin(spans.least, ports) & (spans.least == spans.most)
    return keeps
