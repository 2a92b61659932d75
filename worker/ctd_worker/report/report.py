"""Collects what the page shows while a file is replayed, in bounded memory."""

from collections import deque
from collections.abc import Mapping

from msgspec.structs import replace

from ctd_worker.detect.events import Event, Traffic
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.report.arrivals import Arrivals
from ctd_worker.report.findings import ATTACKERS_SHOWN, Findings, Listing
from ctd_worker.report.incidents import ReportedIncident, epoch_seconds
from ctd_worker.report.page import render
from ctd_worker.report.recording import Recording
from ctd_worker.report.timeline import Timeline
from ctd_worker.steps.slab import Slab, merge

MAX_LISTED = 500
MAX_PICTURED = 40
_LEAD_STEPS = 24
"""How long before an attack its picture begins."""
_HISTORY_STEPS = 36
_HISTORY_PAIRS = 20_000


class Report:
    """Past its limits, the incidents with the fewest packets/s give way."""

    def __init__(self, settings: DetectorSettings, title: str) -> None:
        self._step = settings.step
        self._findings = Findings(title, settings, Timeline(settings.step))
        self._history: deque[Arrivals] = deque(maxlen=_HISTORY_STEPS)

    def observe(self, slab: Slab, events: list[Event]) -> None:
        """Take a merged, non-empty slab and the events that it gave rise to."""
        findings = self._findings
        if self._history and slab.step <= self._history[-1].slab.step:
            self._history.clear()
        arrivals = Arrivals.of(slab)
        findings.records += slab.records
        findings.timeline.add(slab.step, arrivals.totals.sum(axis=0))

        # An end may lie in a gap long before this slab, which then is no part of its picture.
        ending = {event.id for event in events if event.event == "end"}
        for key, listing in findings.listings.items():
            if listing.recording and listing.incident.seconds is None and key not in ending:
                listing.recording.add(arrivals)
        for event in events:
            if event.event == "start":
                self._open(event, arrivals)
            self._follow(event)
        thinned = len(slab) > _HISTORY_PAIRS
        self._history.append(Arrivals.of(merge([slab], _HISTORY_PAIRS)) if thinned else arrivals)

    def html(self, open_peaks: Mapping[str, Traffic] | None = None) -> str:
        """`open_peaks` are those of the incidents that have not ended, by id."""
        for key, peak in (open_peaks or {}).items():
            if listing := self._findings.listings.get(key):
                listing.incident.reach(peak)
        return render(self._findings)

    def _open(self, event: Event, arrivals: Arrivals) -> None:
        findings = self._findings
        findings.incidents += 1
        began = round(epoch_seconds(event.began) / self._step)
        position = max(0, findings.timeline.position - (arrivals.slab.step - began))
        listing = findings.listings[event.id] = Listing(
            findings.incidents, ReportedIncident.opened_by(_brief(event)), position
        )

        rivals = [listing, *(each for each in findings.listings.values() if each.recording)]
        loser = min(rivals, key=_size) if len(rivals) > MAX_PICTURED else None
        if loser is not listing and event.direction == "incoming":
            history = [each for each in self._history if each.slab.step >= began - _LEAD_STEPS]
            listing.recording = Recording(event.victim, began, event.attackers, [*history, arrivals])
            if loser:
                loser.recording = None
        if len(findings.listings) > MAX_LISTED:
            del findings.listings[min(findings.listings.values(), key=_size).incident.first.id]

    def _follow(self, event: Event) -> None:
        if listing := self._findings.listings.get(event.id):
            listing.incident.follow(_brief(event))
            listing.list_was_cut |= event.attacker_count > len(event.attackers)
            if listing.recording:
                listing.recording.name(event.attackers)


def _brief(event: Event) -> Event:
    return replace(event, attackers=event.attackers[:ATTACKERS_SHOWN])


def _size(listing: Listing) -> tuple[float, int]:
    """Of equals, the earlier one stays."""
    return listing.incident.peak.packets_per_second, -listing.number
