"""The settings of metrics and the log."""

from ctd_worker.config import values
from ctd_worker.config.model import Monitoring
from ctd_worker.config.options.declaration import Group, Kind, Option, choice

METRICS = Group(
    "Metrics",
    Monitoring,
    (
        Option(
            "metrics_port", Kind(values.whole(0, 65535), "PORT"), "Port of /metrics and the probes; 0: off."
        ),
        Option("metrics_host", Kind(values.text, "ADDRESS"), "Address to listen on; 0.0.0.0 for all."),
    ),
)
LOG = Group(
    "Log",
    Monitoring,
    (
        Option("log_format", choice("text", "json"), "Form of the log on standard error."),
        Option("log_level", choice("debug", "info", "warning", "error"), "debug adds librdkafka's log."),
    ),
)
