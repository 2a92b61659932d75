"""Prefixes, parsed so that printing one can give nothing but a prefix."""

from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network, collapse_addresses, ip_network

from ctd_worker.errors import UserError

Prefix = IPv4Network | IPv6Network


def parse_prefix(text: str) -> Prefix:
    """An address or a CIDR prefix. Raises ValueError."""
    # Python takes any text after a percent sign for an IPv6 zone, and prints it back.
    if "%" in text:
        raise ValueError(f"{text!r} is not an address or a prefix")
    return ip_network(text)


def is_host(prefix: Prefix) -> bool:
    return prefix.num_addresses == 1


def name_of(prefix: Prefix) -> str:
    """As events write a victim: a host has no length."""
    return str(prefix.network_address if is_host(prefix) else prefix)


class ProtectedNetworks:
    """The networks of --protect."""

    def __init__(self, texts: Iterable[str]) -> None:
        try:
            networks = [parse_prefix(text) for text in texts]
        except ValueError as error:
            raise UserError(f"--protect: {error}") from None
        self.networks: list[Prefix] = [
            *collapse_addresses(each for each in networks if isinstance(each, IPv4Network)),
            *collapse_addresses(each for each in networks if isinstance(each, IPv6Network)),
        ]

    def parts_of(self, victim: Prefix) -> list[Prefix]:
        """The victim if it is protected whole, or else the protected networks that lie inside it."""
        return [
            victim if victim.prefixlen >= network.prefixlen else network
            for network in self.networks
            if victim.network_address in network or network.network_address in victim
        ]
