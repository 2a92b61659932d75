"""The rules. Each looks at one target that stands out, and returns an alarm or None.

A rule is a file in this folder, with a function of the file's name. It changes and remembers nothing.

A rule may use:
- `rise.target.is_host`, which is False for a prefix. Rules are given both.
- `rise.streams` and `alarm.streams`: all that the target receives, and the part at fault. Their columns are
  listed in `measure/streams.py` and `evidence.py`, and those of `streams.kind` in `measure/traits.py`.
- `streams.count_sources()`: the sources among one step's samples, so at 1:4,096 far fewer than really send.
- `Surplus(rise, chosen)`: how far the chosen streams are above twice the usual, less the error of sampling.
  So a thinly sampled flood must be well above the limit.
- `alarm_above(limit, may_be_clients=True)`, for an alarm that must last 20 s.
- `rise.note(sentence)`, which tells `replay --explain` why the rule raises its limit or lets traffic pass.
  What a `Surplus` weighs is told without it.

An alarm opens an incident from level 1, and keeps it open from 0.5. Rules see only targets that pass
`rises/screening.py`: a rise of half a floor, or for session packets 1.5 floors from a crowd or 50 from
anyone.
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
