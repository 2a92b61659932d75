"""Whether two filters may match the same packet."""

from ctd_worker.detect.events import Filter, Span


def may_overlap(first: Filter, second: Filter) -> bool:
    """False only if one key sets them apart. Sources are not compared. Both are as routers see them."""
    return not (
        _differ(first.protocol, second.protocol)
        or _differ(_is_later_fragment(first), _is_later_fragment(second))
        or _lie_apart(first.source_ports, second.source_ports)
        or _lie_apart(first.destination_ports, second.destination_ports)
        or _lie_apart(first.packet_bytes, second.packet_bytes)
        or (first.tcp_flags_set or 0) & (second.tcp_flags_clear or 0)
        or (first.tcp_flags_clear or 0) & (second.tcp_flags_set or 0)
    )


def _is_later_fragment(packets: Filter) -> bool | None:
    """None if it matches both kinds. A later fragment has no ports."""
    return False if packets.source_ports or packets.destination_ports else packets.fragment


def _differ(first: int | None, second: int | None) -> bool:
    return first is not None and second is not None and first != second


def _lie_apart(first: Span | None, second: Span | None) -> bool:
    return first is not None and second is not None and (first[1] < second[0] or second[1] < first[0])
