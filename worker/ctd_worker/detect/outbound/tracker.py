"""The open outgoing incidents: which one a flood belongs to, and when each ends."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.arrays import Mask, share_of
from ctd_worker.detect.baselines.exporters import ExporterMemory
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import EndReason, Event
from ctd_worker.detect.incidents.room import DISPLACING_WEIGHT
from ctd_worker.detect.incidents.tracker import QUIET_SECONDS
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network
from ctd_worker.detect.outbound.filters import Sending
from ctd_worker.detect.outbound.floods import Flood
from ctd_worker.detect.outbound.incident import OutgoingIncident
from ctd_worker.detect.outbound.outflow import Outflow
from ctd_worker.detect.outbound.victims import STRAY_SHARE, covering, everywhere
from ctd_worker.detect.rises.alarm import KEEPS_OPEN
from ctd_worker.detect.settings import DetectorSettings

MAX_INCIDENTS = 1000
"""Each host has its own, and one exploit may take hundreds of hosts."""
MOST_VICTIMS = 4
"""Of one host at a time. The last is the whole Internet, so that a host that keeps moving pages no more."""
ACCEPTED_AFTER_SECONDS = 86_400.0
"""Traffic that has stayed in doubt for so long is taken for normal."""

Pair = tuple[Network, Network]
"""A local host and its victim."""


class OutgoingTracker:
    def __init__(
        self,
        settings: DetectorSettings,
        stored: list[OutgoingIncident],
        exporters: ExporterMemory,
        shortfall: Shortfall,
    ) -> None:
        self._settings, self._exporters, self._shortfall = settings, exporters, shortfall
        self.open = {(Network.parse(each.sender), Network.parse(each.victim)): each for each in stored}

    def follow(
        self, floods: list[Flood], outflow: Outflow, usual_of: Callable[[Network], UsualMix]
    ) -> tuple[list[Event], list[Flood]]:
        """The step's events, and the floods that are normal from now on."""
        step, events, accepted = outflow.sent.inflow.step, [], []
        victims: defaultdict[Network, list[Network]] = defaultdict(list)
        for sender, victim in self.open:
            victims[sender].append(victim)
        parts: defaultdict[Pair, list[Flood]] = defaultdict(list)
        for flood in sorted(floods, key=lambda each: (bool(each.doubt), -each.level)):
            known, rest = _divide(flood, victims[flood.sender])
            for victim, part in known.items():
                parts[flood.sender, victim].append(part)
            if rest and rest.level >= 1 and rest.steps_near > rest.patience:
                is_last = len(victims[flood.sender]) >= MOST_VICTIMS - 1
                victim = everywhere(flood.sender) if is_last else covering(rest.streams)
                if (flood.sender, victim) not in self.open:
                    events += self._admit(rest, victim, usual_of(flood.sender), step)
                    victims[flood.sender].append(victim)
                parts[flood.sender, victim].append(_within(rest, victim)[0])

        for pair, own in parts.items():
            if pair not in self.open:
                continue
            incident, told = self.open[pair].follow(
                _sending(pair, own, outflow), own[0], step, self._settings
            )
            self.open[pair], events = incident, events + told
            if incident.doubt and step - incident.first_step >= self._settings.steps_in(
                ACCEPTED_AFTER_SECONDS
            ):
                events.append(self.end(pair, step, "growth"))
                accepted += own
        return events, accepted

    def expire(self, step: int | None) -> list[Event]:
        """End the incidents that have run out by the end of `step`; with None, all, as a long gap would."""
        quiet = self._settings.steps_in(QUIET_SECONDS)
        due = {
            pair: max(
                self._exporters.end_of_quiet(each.paths.main_exporters, each.last_step, quiet),
                each.records_due(self._settings),
            )
            for pair, each in self.open.items()
        }
        over = [pair for pair in sorted(due, key=due.__getitem__) if step is None or due[pair] <= step]
        return [self.end(pair, due[pair], "quiet") for pair in over]

    def end(self, pair: Pair, step: int, reason: EndReason) -> Event:
        return self.open.pop(pair).event("end", step, self._settings, reason)

    def _admit(self, flood: Flood, victim: Network, usual: UsualMix, step: int) -> list[Event]:
        """Open an incident if it fits, if need be by ending a much smaller one."""
        events = []
        if len(self.open) >= MAX_INCIDENTS:
            self._shortfall[Bound.INCIDENTS] += 1
            # Those that opened in this step have no peak yet, and are the larger ones of the step.
            peaks = {pair: each.peak.packets_per_second or np.inf for pair, each in self.open.items()}
            smallest = min(peaks, key=peaks.__getitem__)
            if flood.streams.rates.packets.sum() <= DISPLACING_WEIGHT * peaks[smallest]:
                return []
            events.append(self.end(smallest, step, "displaced"))
        self.open[flood.sender, victim] = OutgoingIncident.begin(flood, victim, usual, step)
        return events


def _divide(flood: Flood, victims: list[Network]) -> tuple[dict[Network, Flood], Flood | None]:
    """The parts of a flood that go on against these victims, and the rest unless it is only strays."""
    parts, rest = {}, flood
    for victim in sorted(victims, key=lambda each: -each.length):
        inside, rest = _within(rest, victim)
        if inside.level >= (1 - STRAY_SHARE) * KEEPS_OPEN:
            parts[victim] = inside
    return parts, rest if rest.level > STRAY_SHARE * flood.level else None


def _within(flood: Flood, victim: Network) -> tuple[Flood, Flood]:
    """The part that goes to the victim, and the other."""
    packets, inside = flood.streams.packets, victim.contains(flood.streams.destinations)

    def part(chosen: Mask) -> Flood:
        level = flood.level * share_of(packets[chosen].sum(), packets.sum())
        return replace(flood, streams=flood.streams.where(chosen), level=level)

    return part(inside), part(~inside)


def _sending(pair: Pair, floods: list[Flood], outflow: Outflow) -> Sending:
    own = outflow.sent_by(floods[0].streams.source_keys[0])
    streams = Streams(outflow.sent.inflow, outflow.sent.places[own])
    attack, in_doubt = np.zeros(len(own), bool), np.zeros(len(own), bool)
    for flood in floods:
        places = streams.places.searchsorted(flood.streams.places)
        attack[places], in_doubt[places] = True, bool(flood.doubt)
    return Sending(*pair, streams, attack, in_doubt, outflow.exempt[own])
