"""The rules. Each looks at one target that stands out, and returns an alarm or None.

A rule is a file in this folder, with a function of the file's name. It changes and remembers nothing.
"""

from collections.abc import Callable
from importlib import import_module

from ctd_worker.detect.policy import TargetPolicy
from ctd_worker.detect.rises.alarm import Alarm
from ctd_worker.detect.rises.rise import Rise

NAMES = (
    "ceiling",
    "flood",
    "request_flood",
    "session_flood",
    "reply_flood",
    "unanswered",
    "overwhelming",
    "ramp",
    "unsolicited_from_the_start",
    "datagrams_from_the_start",
    "sessions_from_the_start",
    "reconnects",
    "crowd",
    "crowd_from_the_start",
    "goes_on",
)
"""If several fire on one victim, the event's `excess` is from the one with the least patience, and among
equals from the first in this list."""

RULES: dict[str, Callable[[Rise, TargetPolicy], Alarm | None]] = {
    name: getattr(import_module(f"{__name__}.{name}"), name) for name in NAMES
}


def apply_rules(rises: list[Rise]) -> list[Alarm]:
    alarms = (rule(rise, rise.policy) for rule in RULES.values() for rise in rises)
    return [alarm for alarm in alarms if alarm]
