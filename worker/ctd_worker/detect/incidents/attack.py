"""All of one step's alarms on one victim, taken together."""

from collections.abc import Sequence
from dataclasses import dataclass

from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.networks import Network
from ctd_worker.detect.rises.alarm import Alarm


@dataclass(frozen=True, slots=True)
class Attack:
    victim: Network
    level: float
    """As a multiple of the limit."""
    streams: KnownStreams
    """The traffic at fault."""
    alarms: Sequence[Alarm]

    @property
    def alarm(self) -> Alarm:
        """The one that can be announced soonest."""
        return min(self.alarms, key=lambda alarm: (alarm.level < 1, alarm.patience))
