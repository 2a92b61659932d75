"""The rows of the operator's dashboard: what is attacked, and what is done about it."""

from panels import ACTIVE, graph, listing, number
from respond_row import respond_panels

BITS = "8 * sum(rate(ctd_traffic_bytes_total[1m]))"
PACKETS = "sum(rate(ctd_traffic_packets_total[1m]))"


def operator_rows():
    return {
        "Are we under attack?": overview_panels(),
        "How much traffic is there?": traffic_panels(),
        "Which customers?": customer_panels(),
        "Are attacks being answered?": respond_panels(graph),
    }


def overview_panels():
    yield number(
        "Open incidents",
        "Incidents that have started and not ended, doubtful ones included.",
        "none",
        f"sum(ctd_active_incidents {ACTIVE})",
        {0: "green", 1: "red"},
    )
    yield number(
        "Of those, doubtful",
        "Their traffic may be wanted.",
        "none",
        f"sum(ctd_doubtful_incidents {ACTIVE})",
        {0: "green", 1: "orange"},
    )
    yield number(
        "Traffic under attack",
        "What the victims receive now, and what flooding hosts send.",
        "bps",
        f"sum(ctd_customer_incident_bits_per_second) or 0 * sum(ctd_active_incidents {ACTIVE})",
        {0: "green", 1: "red"},
    )
    yield number(
        "Routes",
        "BGP rules that `respond` has announced.",
        "none",
        "sum(max by (action) (ctd_respond_rules))",
        {0: "green", 1: "orange"},
    ).no_value("No responder")
    yield number(
        "Behind the clock",
        "How old the latest step is, and so all that this page shows.",
        "s",
        f"max(ctd_watermark_delay_seconds {ACTIVE})",
        {0: "green", 120: "red"},
    )
    yield number(
        "Warm-up left",
        "Until this is zero the model is learning, and only plain floods and ceilings raise alarms.",
        "s",
        f"max(ctd_warmup_remaining_seconds {ACTIVE})",
        {0: "green", 1: "orange"},
    )
    yield listing(
        "Victims",
        "A rate of 0 is an attack that has stopped. An attacker is a local host that floods outward. "
        "`ctd-worker status` adds the ingress and the rules.",
        ("victim", "customer", "vector", "direction", "attacker"),
        {
            "Bits": ("ctd_incident_bits_per_second", "bps"),
            "Packets": ("ctd_incident_packets_per_second", "pps"),
            "Peak": ("ctd_incident_peak_bits_per_second", "bps"),
            "Sources": ("ctd_incident_sources", "short"),
            "Doubtful": ("ctd_incident_doubtful", "bool_yes_no"),
        },
    ).no_value("–")


def traffic_panels():
    for title, unit, total, rate in (
        ("bits", "bps", BITS, "bits_per_second"),
        ("packets", "pps", PACKETS, "packets_per_second"),
    ):
        yield graph(
            f"Total {title}",
            "All that the records show, scaled for sampling, over a minute. It reads high in a backlog.",
            unit,
            {"all": total, "{{direction}} incidents": f"sum by (direction) (ctd_customer_incident_{rate})"},
        ).span(12)
    for title, unit, rate in (("Bits", "bps", "bits_per_second"), ("Packets", "pps", "packets_per_second")):
        lines = {"{{victim}}": f"sum by (victim) (ctd_incident_{rate})"}
        panel = graph(f"{title} by victim", "A line lasts as long as its incident.", unit, lines)
        yield panel.span(12).no_value("No incident")


def customer_panels():
    for title, unit, metric in (
        ("Incidents by customer", "none", "ctd_customer_incidents"),
        ("Bits by customer", "bps", "ctd_customer_incident_bits_per_second"),
        ("Packets by customer", "pps", "ctd_customer_incident_packets_per_second"),
    ):
        totals = f"sum by (customer, direction) ({metric})"
        named = f'label_replace({totals}, "customer", "no customer", "customer", "")'
        lines = {"{{customer}}, {{direction}}": named}
        yield graph(title, "Of all open incidents.", unit, lines).no_value("No incident")
