"""The settings of how records are read."""

from ctd_worker.config import values
from ctd_worker.config.options.declaration import (
    NAME,
    NUMBER,
    SWITCH,
    Group,
    Kind,
    Option,
    choice,
)
from ctd_worker.flows.settings import DIRECTIONS, FIREWALL_EVENTS, InputSettings

INPUT = Group(
    "Input",
    InputSettings,
    (
        Option("format", NAME, "Record format, such as native, goflow2 or pmacct."),
        Option("timezone", NAME, "Zone of times that give none, such as Europe/Berlin.", "UTC"),
        Option("sampling_rate", NUMBER, "Scale counts by this, whatever the records say.", "each record's"),
        Option(
            "exporter_rate",
            Kind(values.exporter_rates, "EXPORTER=RATE", repeats=True),
            "The same for one exporter.",
            field="exporter_rates",
        ),
        Option(
            "exclude_exporter",
            Kind(values.texts, "EXPORTER", repeats=True),
            "Leave out this exporter's records.",
            field="exclude_exporters",
        ),
        Option("direction", choice(*DIRECTIONS), "Where a router samples both ways, keep this one.", "both"),
        Option(
            "interface",
            Kind(values.texts, "[EXPORTER=]INTERFACE", repeats=True),
            "Keep only records that came in on this interface.",
            "all",
            field="interfaces",
        ),
        Option(
            "firewall_event",
            choice(*FIREWALL_EVENTS),
            "Count only this kind of a firewall's update and delete events. For a Cisco ASA: update.",
            "both",
        ),
        Option("final_totals", SWITCH, "Where counters are running totals, count only a flow's last record."),
    ),
)
