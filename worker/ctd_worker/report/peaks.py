"""The peaks of open incidents. Only an `end` gives a peak, and the steps between events may hold it."""

from collections.abc import Iterable

from msgspec.structs import astuple

from ctd_worker.detect.events import Event, Traffic
from ctd_worker.flows.records import Addresses
from ctd_worker.report.arrivals import Arrivals, address_range
from ctd_worker.steps.slab import Slab


def highest(*seen: Traffic) -> Traffic:
    """The greatest of each figure."""
    return Traffic(*map(max, zip(*map(astuple, seen), strict=True)))


class OpenPeaks:
    def __init__(self, step_seconds: float) -> None:
        self.by_id: dict[str, Traffic] = {}
        """For each open incident, the most that its victim has received since the `start`."""
        self._step_seconds = step_seconds
        self._victims: dict[str, Addresses] = {}

    def observe(self, slab: Slab, events: Iterable[Event]) -> None:
        """Take a merged, non-empty slab and the events that it gave rise to."""
        for event in events:
            if event.event == "end":
                self.by_id.pop(event.id, None)
                self._victims.pop(event.id, None)
            else:
                self.by_id[event.id] = highest(event.traffic, self.by_id.get(event.id, event.traffic))
                if event.direction == "incoming":
                    self._victims[event.id] = address_range(event.victim)
        if self._victims:
            arrivals = Arrivals.of(slab)
            for key, victim in self._victims.items():
                packets, bits = arrivals.volume(victim)
                rates = Traffic(packets / self._step_seconds, bits / self._step_seconds, 0)
                self.by_id[key] = highest(self.by_id[key], rates)
