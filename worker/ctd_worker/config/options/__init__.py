"""Every setting, declared once, in the groups that `--help` and the manual show."""

from ctd_worker.config.options.declaration import SWITCH, Group, Option
from ctd_worker.config.options.detection import CUSTOMERS, DETECTION, MODEL
from ctd_worker.config.options.input import INPUT
from ctd_worker.config.options.kafka import (
    BROKERS,
    FROM_BEGINNING,
    INPUT_TOPIC,
    KAFKA,
    RECOVERY,
    UNTIL_END,
)
from ctd_worker.config.options.monitoring import LOG, METRICS
from ctd_worker.config.options.respond import RESPOND, RESPOND_ONLY
from ctd_worker.config.options.timing import TIME

GROUPS = (KAFKA, INPUT, TIME, DETECTION, MODEL, RECOVERY, METRICS, LOG)
"""What `run` takes."""

__all__ = [
    "BROKERS",
    "CUSTOMERS",
    "DETECTION",
    "FROM_BEGINNING",
    "GROUPS",
    "INPUT",
    "INPUT_TOPIC",
    "KAFKA",
    "LOG",
    "METRICS",
    "MODEL",
    "RECOVERY",
    "RESPOND",
    "RESPOND_ONLY",
    "SWITCH",
    "TIME",
    "UNTIL_END",
    "Group",
    "Option",
]
