"""Events made to order, for the tools that show them."""

from ctd_worker.detect.events import Event, Filter, Summary, Traffic, Vector, format_time

EPOCH = 1_700_000_000
"""2023-11-14 22:13:20 UTC."""


def a_filter(**fields):
    return Filter(**{"attack_share": 1.0, "usual_share": 0.0, "safe": True} | fields)


def start_event(victim="203.0.113.10", began=EPOCH, *, pps=12_500.0, **fields):
    """The start of a DNS reflection, reported 5 s after it `began`."""
    attackers = fields.get("attackers", [f"198.18.0.{host}" for host in range(1, 11)])
    usual = {
        "id": f"{victim}-{began}",
        "event": "start",
        "time": format_time(began + 5),
        "victim": victim,
        "began": format_time(began),
        "rule": "sources",
        "traffic": Traffic(pps, pps * 8000, 400),
        "usual": Traffic(80, 90_000, 15),
        "unexplained": 0.97,
        "vector": Vector("dns_reflection", 17, 53, packet_bytes=1000),
        "spoofed": False,
        "resembles": None,
        "source_prefixes": [],
        "summary": None,
        "attacker_count": len(attackers),
        "attackers": attackers,
    }
    return Event(**usual | fields)


def update_event(victim="203.0.113.10", began=EPOCH, *, after=30, **fields):
    return start_event(victim, began, event="update", time=format_time(began + after), **fields)


def end_event(victim="203.0.113.10", began=EPOCH, *, seconds=65, pps=12_500.0, reason="quiet", **fields):
    summary = Summary(reason, seconds, Traffic(pps, pps * 8000, 400), 0, 0)
    return start_event(
        victim,
        began,
        event="end",
        time=format_time(began + seconds + 150),
        summary=summary,
        pps=pps,
        **fields,
    )
