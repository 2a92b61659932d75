"""The settings of event time."""

from ctd_worker.config.options.declaration import DURATION, PERIOD, Group, Option
from ctd_worker.event_time.timing import Timing

TIME = Group(
    "Event time",
    Timing,
    (
        Option("step", PERIOD, "Length of a time step."),
        Option(
            "lateness",
            DURATION,
            "How far a record may trail the others and still count. Steps wait that long.",
            "learned, up to 10s",
        ),
        Option("idle_timeout", PERIOD, "How long steps wait for a partition with nothing to read."),
    ),
)
