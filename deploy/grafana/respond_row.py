"""The dashboard's row for `ctd-worker respond`."""


def respond_panels(graph):
    """`graph` is the dashboard's builder of a panel of values over time."""
    panels = [
        graph(
            "BGP rules",
            "Rules that are announced, those that no router gets, and BGP sessions that are down.",
            "none",
            {
                "{{action}}": "max by (action) (ctd_respond_rules)",
                "over the cap": "max(ctd_respond_capped_rules)",
                "reaching no router": "max(ctd_respond_missing_rules)",
                "sessions down": "sum(1 - ctd_respond_neighbor_up) or 0 * max(ctd_respond_ready)",
            },
        ),
        graph(
            "Webhooks and scripts",
            "Deliveries and failed attempts, per minute.",
            "short",
            {"{{hook}} {{outcome}}": "sum by (hook, outcome) (increase(ctd_respond_deliveries_total[1m]))"},
        ),
        graph(
            "Longest wait for a hook",
            "How long the oldest undelivered event has waited. It grows while a hook fails.",
            "s",
            {"{{hook}}": "max by (hook) (ctd_respond_longest_wait_seconds)"},
        ),
    ]
    return [panel.no_value("Not in use") for panel in panels]
