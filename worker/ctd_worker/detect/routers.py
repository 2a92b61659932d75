"""What a filter asks a router to match, and what the operator's routers cannot match."""

from collections.abc import Iterable
from typing import Protocol

from msgspec.structs import replace

from ctd_worker.detect.events import Filter, Span

_FIELDS = {
    "source": ("sources",),
    "protocol": ("protocol",),
    "source-port": ("source_ports",),
    "destination-port": ("destination_ports",),
    "packet-length": ("packet_bytes",),
    "tcp-flags": ("tcp_flags_set", "tcp_flags_clear"),
    "fragment": ("fragment",),
}
KEYS = tuple(_FIELDS)
"""What a flowspec rule may match besides its destination."""
IPV6_FRAGMENT_HEADER = 44

_FAMILIES = ("", "ipv4-", "ipv6-")


class NamesRouters(Protocol):
    """The settings of the detector, or those of `respond`."""

    @property
    def routers_lack(self) -> tuple[str, ...]: ...


def check_lacking(entries: Iterable[str]) -> None:
    """Raises ValueError unless each entry is a key, alone or after `ipv4-` or `ipv6-`."""
    if not set(entries) <= {family + key for family in _FAMILIES for key in KEYS}:
        raise ValueError(f"expected any of {', '.join(KEYS)}, alone or after ipv4- or ipv6-")


def lacks(settings: NamesRouters, is_ipv6: bool) -> frozenset[str]:
    """The keys that the routers cannot match in packets of this family."""
    family = "ipv6-" if is_ipv6 else "ipv4-"
    return frozenset(entry.removeprefix(family) for entry in settings.routers_lack).intersection(KEYS)


def keys_of(packets: Filter, is_ipv6: bool) -> frozenset[str]:
    """The keys that a router must match to apply this filter."""
    rule = as_routers_see(packets, is_ipv6)
    used = {
        "source": rule.sources is not None,
        "protocol": rule.protocol is not None,
        "source-port": rule.source_ports is not None,
        "destination-port": rule.destination_ports is not None,
        "packet-length": rule.packet_bytes is not None,
        "tcp-flags": bool(rule.tcp_flags_set or rule.tcp_flags_clear),
        "fragment": rule.fragment is not None,
    }
    return frozenset(key for key in KEYS if used[key])


def without_keys(packets: Filter, keys: frozenset[str], is_ipv6: bool) -> Filter:
    """The wider filter that is left when these keys are taken out. It must be rated again."""
    if not keys & keys_of(packets, is_ipv6):
        return packets
    return replace(
        as_routers_see(packets, is_ipv6), **{field: None for key in keys for field in _FIELDS[key]}
    )


def as_routers_see(packets: Filter, is_ipv6: bool) -> Filter:
    """The same packets, without the two marks that only flow records give to later fragments."""
    if is_ipv6 and packets.protocol == IPV6_FRAGMENT_HEADER:
        # Flowspec looks past extension headers for the protocol, so it would never find this one.
        packets = replace(packets, protocol=None, fragment=True)
    if packets.fragment:
        # Records show a later fragment with ports of 0. A router sees no ports in it, and matches none.
        packets = replace(
            packets,
            source_ports=_unless_from_zero(packets.source_ports),
            destination_ports=_unless_from_zero(packets.destination_ports),
        )
    return packets


def _unless_from_zero(ports: Span | None) -> Span | None:
    return None if ports is None or ports[0] == 0 else ports
