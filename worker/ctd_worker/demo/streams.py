"""Randomly sampled packets between two sets of hosts."""

from dataclasses import dataclass
from ipaddress import ip_network

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import parse_addresses
from ctd_worker.flows.exporters import identify, identify_interface
from ctd_worker.flows.records import Addresses, Flows

TCP, UDP = 6, 17
FIN, SYN, PSH, ACK = 0x01, 0x02, 0x08, 0x10
SAMPLING_RATE = 1000
_ROUTER, _ROUTER_NAME = identify("border-1")
_LINKS = dict(map(identify_interface, ("transit", "exchange", "servers")))
_TRANSIT, _EXCHANGE, _SERVERS = _LINKS
_EXAMPLE_ASNS = np.array([64_496] * 4 + [64_497] * 2 + [64_498, 64_499], np.uint32)
"""Reserved for documentation. Each source is in one of them, and only the first is reached over transit."""


@dataclass(frozen=True, slots=True)
class Hosts:
    """Addresses scattered over a network, the same ones every time."""

    network: str
    count: int | None = None
    """None: any address of the network, as when sources are forged."""
    skew: float = 1.0
    """Above 1, a few of the hosts are much busier than the rest."""

    def draw(self, size: int, rng: np.random.Generator) -> Addresses:
        network = ip_network(self.network)
        free_bits = network.max_prefixlen - network.prefixlen
        ranks = (rng.random(size) ** self.skew * (self.count or 2 ** min(free_bits, 52))).astype(np.uint64)
        # An odd multiplier permutes the numbers below any power of two, so hosts stay distinct.
        scattered = (ranks + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        addresses = np.repeat(parse_addresses([str(network.network_address)]), size, axis=0)
        addresses[:, 1] |= scattered & np.uint64(2 ** min(free_bits, 16 if network.version == 6 else 32) - 1)
        addresses[:, 0] |= scattered >> np.uint64(16) & np.uint64(2 ** max(free_bits - 64, 0) - 1)
        return addresses


@dataclass(frozen=True, slots=True)
class Stream:
    """Packets of one kind at a steady mean rate, of which a router reports a random few, as with sFlow."""

    sources: Hosts
    targets: Hosts
    packets_per_second: float
    """On the wire, before sampling."""
    proto: int
    packet_bytes: tuple[int, int] = (100, 100)
    """The least and the most."""
    sport: int | None = None
    """None: an ephemeral port, as with `dport`."""
    dport: int | None = None
    tcp_flags: int = 0
    sampling_rate: float = SAMPLING_RATE
    outgoing: bool = False

    def draw(self, begin: float, end: float, rng: np.random.Generator) -> Flows:
        """A record for each packet that is sampled between two times, in no order."""
        size = int(rng.poisson(self.packets_per_second * (end - begin) / self.sampling_rate))
        scale = np.full(size, float(self.sampling_rate))
        times, sources = np.floor(rng.uniform(begin, end, size) * 1000) / 1000, self.sources.draw(size, rng)
        asns = _EXAMPLE_ASNS[sources[:, 1] % np.uint64(len(_EXAMPLE_ASNS))]
        links = np.where(asns == _EXAMPLE_ASNS[0], _TRANSIT, _EXCHANGE).astype(np.uint32)
        return Flows(
            ts=times,
            duration=np.zeros(size),
            src=sources,
            dst=self.targets.draw(size, rng),
            packets=scale,
            bytes=scale * rng.integers(*self.packet_bytes, size, endpoint=True),
            sampling_rate=scale,
            proto=np.full(size, self.proto, np.uint8),
            sport=_ports(self.sport, size, rng),
            dport=_ports(self.dport, size, rng),
            tcp_flags=np.full(size, self.tcp_flags, np.uint8),
            origin=np.zeros(size, np.int64),
            exporter=np.full(size, _ROUTER, np.uint32),
            interface=np.full(size, _SERVERS, np.uint32) if self.outgoing else links,
            source_asn=np.zeros_like(asns) if self.outgoing else asns,
            exporter_names={_ROUTER: _ROUTER_NAME},
            interface_names=_LINKS,
        )


def _ports(port: int | None, size: int, rng: np.random.Generator) -> NDArray[np.uint16]:
    return rng.integers(32768, 61000, size, np.uint16) if port is None else np.full(size, port, np.uint16)
