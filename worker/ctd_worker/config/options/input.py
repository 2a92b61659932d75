"""The settings of how records are read."""

from ctd_worker.config import values
from ctd_worker.config.options.declaration import (
    NAME,
    NUMBER,
    Group,
    Kind,
    Option,
)
from ctd_worker.flows.settings import InputSettings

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
    ),
)
