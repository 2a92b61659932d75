"""Prefixes, parsed so that printing one can give nothing but a prefix."""

from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network, collapse_addresses, ip_network

from ctd_worker.errors import UserError

Prefix = IPv4Network | IPv6Network


def parse_prefix(text: str, *, strict: bool = True) -> Prefix:
    """An address or a CIDR prefix, whose host bits must be zero if `strict`. Raises ValueError."""
    # Python takes any text after a percent sign for an IPv6 zone, and prints it back.
    if "%" in text:
        raise ValueError(f"{text!r} is not an address or a prefix")
    return ip_network(text, strict)


def is_host(prefix: Prefix) -> bool:
    return prefix.num_addresses == 1


def name_of(prefix: Prefix) -> str:
    """As events write a victim: a host has no length."""
    return str(prefix.network_address if is_host(prefix) else prefix)


class ProtectedNetworks:
    """The networks of --protect, less those of --ignore. An IPv6 network never covers an IPv4 address."""

    def __init__(self, protect: Iterable[str], ignore: Iterable[str] = ()) -> None:
        # A slip such as 192.0.2.9/24 must not widen what may be blocked. It may widen what is spared.
        self.networks = _merged("--protect", protect, strict=True)
        self._ignored = _merged("--ignore", ignore, strict=False)

    def parts_of(self, victim: Prefix) -> list[Prefix]:
        """The fewest prefixes that hold just those addresses of the victim which may be blocked.

        With no --protect, only --ignore sets a limit.
        """
        inside = [each for network in self.networks or [victim] if (each := shared(network, victim))]
        return [part for prefix in inside for part in without(prefix, self._ignored)]

    def ignores(self, victim: Prefix) -> bool:
        """Whether all of the victim is ignored."""
        return any(holds(network, victim) for network in self._ignored)

    def may_ban(self, victim: Prefix) -> bool:
        """Whether all of the victim may be blocked."""
        return self.parts_of(victim) == [victim]


def holds(outer: Prefix, inner: Prefix) -> bool:
    return inner.network_address in outer and inner.prefixlen >= outer.prefixlen


def shared(first: Prefix, second: Prefix) -> Prefix | None:
    """The addresses that are in both."""
    return second if holds(first, second) else first if holds(second, first) else None


def without(prefix: Prefix, holes: Iterable[Prefix]) -> list[Prefix]:
    """The fewest prefixes that hold the rest, in order of address."""
    near = [hole for hole in holes if shared(hole, prefix)]
    if not near:
        return [prefix]
    if any(holds(hole, prefix) for hole in near):
        return []
    return [part for half in prefix.subnets() for part in without(half, near)]


def _merged(flag: str, texts: Iterable[str], *, strict: bool) -> list[Prefix]:
    try:
        networks = [unmapped(parse_prefix(text, strict=strict)) for text in texts]
    except ValueError as error:
        raise UserError(f"{flag}: {error}") from None
    return [
        *collapse_addresses(each for each in networks if isinstance(each, IPv4Network)),
        *collapse_addresses(each for each in networks if isinstance(each, IPv6Network)),
    ]


def unmapped(network: Prefix) -> Prefix:
    """The worker reads ::ffff:192.0.2.0/120 as 192.0.2.0/24, and the two may share one file."""
    if isinstance(network, IPv6Network) and (address := network.network_address.ipv4_mapped) is not None:
        return IPv4Network((address, network.prefixlen - 96))
    return network
