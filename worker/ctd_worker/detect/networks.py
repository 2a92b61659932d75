"""Networks, and which addresses lie in them."""

import ipaddress
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ctd_worker.detect.arrays import Mask
from ctd_worker.flows.addresses import IPV4_MAPPED, format_addresses
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import IPV4_PREFIX, IPV6_PREFIX, Indices, address_keys, find

HOST_LENGTH = 128
_IPV4_OFFSET = 96


class Network(NamedTuple):
    """A block of IPv6 addresses, or of IPv4 ones mapped into IPv6. A host is a block of one.

    An IPv6 block never holds an IPv4 address, not even one as wide as ::/0.
    """

    first: int
    length: int

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls.of(ipaddress.ip_network(text, strict=False))

    @classmethod
    def of(cls, network: ipaddress.IPv4Network | ipaddress.IPv6Network) -> Self:
        if network.version == 4:
            return cls(IPV4_MAPPED | int(network.network_address), network.prefixlen + _IPV4_OFFSET)
        return cls(int(network.network_address), network.prefixlen)

    @classmethod
    def host(cls, address: Addresses) -> Self:
        """`address` is one row."""
        high, low = address
        return cls(int(high) << 64 | int(low), HOST_LENGTH)

    @classmethod
    def prefix(cls, address: Addresses) -> "Network":
        """The /24 or /48 of one address."""
        host = cls.host(address)
        return host.widened(IPV4_PREFIX + _IPV4_OFFSET if host.is_ipv4 else IPV6_PREFIX)

    @property
    def is_host(self) -> bool:
        return self.length == HOST_LENGTH

    @property
    def is_ipv4(self) -> bool:
        return self.first >> 32 == IPV4_MAPPED >> 32

    @property
    def size(self) -> int:
        return 1 << HOST_LENGTH - self.length

    @property
    def address(self) -> Addresses:
        """The first address, shape (1, 2)."""
        return _halves(self.first)

    def __str__(self) -> str:
        return format_addresses(self.address)[0] if self.is_host else self.as_prefix()

    def widened(self, length: int) -> "Network":
        return Network(self.first & _netmask(length), length)

    def is_wider_than(self, other: "Network") -> bool:
        """Whether the other lies within it, and is not all of it."""
        return self.length < other.length and other.widened(self.length) == self

    def overlaps(self, other: "Network") -> bool:
        length = min(self.length, other.length)
        return self.is_ipv4 == other.is_ipv4 and self.widened(length) == other.widened(length)

    def as_prefix(self) -> str:
        """With its length, even if it is a host."""
        return f"{format_addresses(self.address)[0]}/{self.length - _IPV4_OFFSET * self.is_ipv4}"

    def divided(self, bits: int) -> list["Network"]:
        return [
            Network(self.first + part * (self.size >> bits), self.length + bits) for part in range(1 << bits)
        ]

    def contains(self, addresses: Addresses) -> Mask:
        same_high, same_low = (addresses & _halves(_netmask(self.length)) == self.address).T
        inside: Mask = same_high & same_low
        return inside if self.length >= _IPV4_OFFSET else inside & ~is_ipv4(addresses)


class NetworkTable:
    """Longest-prefix matching, at one search for each distinct prefix length."""

    def __init__(self, texts: Sequence[str]) -> None:
        networks = [Network.parse(text) for text in texts]
        self._levels = []
        for length in sorted({network.length for network in networks}):
            members = np.array([index for index, each in enumerate(networks) if each.length == length])
            keys = address_keys(np.concatenate([networks[index].address for index in members]))
            order = keys.argsort(kind="stable")
            self._levels.append((length, keys[order], members[order]))

    def __bool__(self) -> bool:
        return bool(self._levels)

    def match(self, addresses: Addresses, lengths: Indices | int = HOST_LENGTH) -> Indices:
        """The position of the most specific network that holds each address, or -1.

        With `lengths`, each address stands for its prefix of that length, all of which must be held.
        """
        matches = np.full(len(addresses), -1)
        for length, keys, members in self._levels:
            places, found = find(keys, address_keys(addresses & _halves(_netmask(length))))
            found &= length <= lengths
            if length < _IPV4_OFFSET:
                found &= ~is_ipv4(addresses)
            matches[found] = members[places[found]]
        return matches

    def holds(self, addresses: Addresses) -> Mask:
        return self.match(addresses) >= 0


def is_ipv4(addresses: Addresses) -> Mask:
    high, low = addresses.T
    mapped: Mask = (high == 0) & (low >> 32 == IPV4_MAPPED >> 32)
    return mapped


def is_private(addresses: Addresses) -> Mask:
    """IPv4 addresses that reach the Internet only through NAT: RFC 1918, and the carriers' 100.64/10."""
    high, low = addresses.T
    private = np.zeros(len(addresses), bool)
    for first, end in _PRIVATE_BOUNDS:
        private |= (low >= first) & (low < end)
    private &= high == 0
    return private


def netmasks(lengths: Iterable[int]) -> Addresses:
    return np.concatenate([_halves(_netmask(length)) for length in lengths])


def _netmask(length: int) -> int:
    return (1 << HOST_LENGTH) - (1 << HOST_LENGTH - length)


def _halves(number: int) -> Addresses:
    return np.array([divmod(number, 1 << 64)], np.uint64)


_PRIVATE = [
    Network.parse(text) for text in ("10.0.0.0/8", "100.64.0.0/10", "172.16.0.0/12", "192.168.0.0/16")
]
_PRIVATE_BOUNDS = np.array([[each.first, each.first + each.size] for each in _PRIVATE], np.uint64)
