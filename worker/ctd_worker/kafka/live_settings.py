"""The detector's settings as they should now be: from the files, and from the operator's false alarms."""

import threading
import time
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any

from ctd_worker.bounds import Bound
from ctd_worker.config.model import Config
from ctd_worker.config.reload import Reloader
from ctd_worker.detect.expected import MOST_EXPECTED, ExpectedTraffic
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.kafka.actions.follower import ActionFollower
from ctd_worker.kafka.actions.records import FalseAlarm
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics

_POLL_SECONDS = 0.5
_FIXED_PARTS = ("input", "timing", "kafka", "monitoring")
_FIXED_IN_DETECTOR = ("step", "detector", "outbound")
_FIRST_READ_SECONDS = 15.0
"""No step is judged before the actions topic has been read, or this long has passed."""


class LiveSettings:
    """A context manager. The files are read on a thread, as a large one takes seconds."""

    def __init__(self, config: Config, reloader: Reloader | None, metrics: Metrics) -> None:
        self._at_start, self._reloader, self._metrics = config, reloader, metrics
        self._detector = self._wanted = config.detector
        self._sources = config.detector, config.detector.expected
        """What `_wanted` was made of."""
        self._refused = False
        self._actions = ActionFollower(config.kafka)
        self._alarms: list[FalseAlarm] = []
        self._expected: tuple[ExpectedTraffic, ...] = ()
        self._deadline = time.monotonic() + _FIRST_READ_SECONDS
        self._resources, self._stop = ExitStack(), threading.Event()

    def __enter__(self) -> "LiveSettings":
        if self._at_start.kafka.role != "bucket":
            self._resources.enter_context(self._actions)
        if reloader := self._reloader:
            self._metrics.config_error.set_function(lambda: bool(reloader.error) or self._refused)
            threading.Thread(target=self._watch, args=(reloader,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._resources.close()

    def wait_until_known(self, timeout: float) -> bool:
        return time.monotonic() > self._deadline or self._actions.settled.wait(timeout)

    def wanted(self, in_force: DetectorSettings) -> DetectorSettings:
        """While the actions topic cannot be read, the false alarms that are `in_force` stay so."""
        can_be_read = self._actions.settled.is_set() and not self._actions.problem
        sources = self._detector, self._false_alarms() if can_be_read else in_force.expected
        if sources != self._sources:
            self._sources, self._wanted = sources, replace(sources[0], expected=sources[1])
        return self._wanted

    def _false_alarms(self) -> tuple[ExpectedTraffic, ...]:
        alarms = [each for each in self._actions.in_force(time.time()) if isinstance(each, FalseAlarm)]
        if alarms != self._alarms:
            self._metrics.bounds.reached(Bound.FALSE_ALARMS, max(len(alarms) - MOST_EXPECTED, 0))
            self._alarms, self._expected = (
                alarms,
                tuple(filter(None, map(_taught_by, alarms[-MOST_EXPECTED:]))),
            )
        return self._expected

    def _watch(self, reloader: Reloader) -> None:
        while not self._stop.wait(_POLL_SECONDS):
            if config := reloader.poll():
                self._take(config)

    def _take(self, config: Config) -> None:
        was, detector = self._at_start, config.detector
        if fixed := [
            *(
                name
                for part in _FIXED_PARTS
                for name in differences(getattr(was, part), getattr(config, part))
            ),
            *(name for name in differences(was.detector, detector) if name in _FIXED_IN_DETECTOR),
        ]:
            log.warning(
                "these changed settings apply only after a restart: %s", ", ".join(sorted(set(fixed)))
            )
        try:
            self._detector = replace(
                detector, **{name: getattr(was.detector, name) for name in _FIXED_IN_DETECTOR}
            )
            self._refused = False
        except ValueError as error:
            self._refused = True
            log.error("the settings stay as they were until a restart: %s", error)


def differences(before: Any, after: Any) -> list[str]:
    """The fields in which two dataclasses of settings differ."""
    return [each.name for each in fields(before) if getattr(before, each.name) != getattr(after, each.name)]


def _taught_by(alarm: FalseAlarm) -> ExpectedTraffic | None:
    try:
        return ExpectedTraffic.taught_by(alarm.event, alarm.peak, alarm.victim)
    except ValueError as error:
        log.warning("nothing can be learned from the false alarm on %s; undo it: %s", alarm.victim, error)
        return None
