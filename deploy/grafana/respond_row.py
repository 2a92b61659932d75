"""The dashboard's row for `ctd-worker respond`."""


def respond_panels(graph):
    """`graph` is the dashboard's builder of a panel of values over time."""
    panels = [
        graph(
            "BGP rules",
            "Rules that are announced, and those that attacks call for and no router gets.",
            "none",
            {
                "{{action}}": "max by (action) (ctd_respond_rules)",
                "over the cap": "max(ctd_respond_capped_rules)",
                "held for no neighbor": "max(ctd_respond_missing_rules)",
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
