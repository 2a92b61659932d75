"""The addresses and customers that an event is about. Nothing here is escaped."""

import unicodedata
from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network, ip_network

from ctd_worker.detect.events import Event

Prefix = IPv4Network | IPv6Network
_CUSTOMERS_NAMED = 3


def local_address(event: Event) -> str:
    """The victim, or the local host of an outgoing attack."""
    return event.attackers[0] if event.direction == "outgoing" and event.attackers else event.victim


def addresses(event: Event) -> str:
    """The victim, or `HOST -> VICTIM` for an outgoing attack."""
    return f"{local_address(event)} -> {event.victim}" if event.direction == "outgoing" else event.victim


def some_customers(event: Event) -> str:
    named, others = event.customers[:_CUSTOMERS_NAMED], event.customers[_CUSTOMERS_NAMED:]
    return ", ".join(named) + (f" and {len(others):,} more" if others else "")


def customer_named(wanted: str, names: Sequence[str]) -> str | None:
    """The name as it is spelled among `names`. Letter case counts only where it tells two apart."""
    alike = (name for name in names if _folded(name) == _folded(wanted))
    return wanted if wanted in names else next(alike, None)


def prefix_of(text: str) -> Prefix | None:
    """None unless the text is an address or a prefix."""
    try:
        return ip_network(text, strict=False)
    except ValueError:
        return None


def overlap(first: Prefix, second: Prefix) -> bool:
    return first.network_address in second or second.network_address in first


def covers(outer: Prefix, inner: Prefix) -> bool:
    return inner.network_address in outer and outer.prefixlen <= inner.prefixlen


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()
