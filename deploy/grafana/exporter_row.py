"""The worker dashboard's row for the routers and switches that export flows."""

from panels import graph, rate


def exporter_panels():
    # Several bucket workers may each hear a share of one exporter.
    panels = [
        graph(
            "Records by exporter",
            "Flow records read from each exporter.",
            "cps",
            {"{{exporter}}": f"sum by (exporter) ({rate('ctd_exporter_records_total')})"},
        ),
        graph(
            "Sampling rate",
            "One packet in so many is sampled. At 0 the records give no rate, and traffic may read too low.",
            "none",
            {"{{exporter}}": "max by (exporter) (ctd_exporter_sampling_rate)"},
        ),
        graph(
            "Clock offset",
            "How far its clock is ahead of the collector's. A flow timeout reads as a few seconds slow.",
            "s",
            {"{{exporter}}": "max by (exporter) (ctd_exporter_clock_offset_seconds)"},
        ).min(None),
        graph(
            "Time since the last record",
            "It grows while an exporter is silent. After a day, the exporter is no longer shown.",
            "s",
            {"{{exporter}}": "min by (exporter) (ctd_exporter_silence_seconds)"},
        ),
    ]
    return [panel.span(6).no_value("No exporter is named") for panel in panels]
