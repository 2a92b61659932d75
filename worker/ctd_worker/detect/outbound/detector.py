"""The stages of a step for the traffic that leaves the network."""

import numpy as np
from msgspec.structs import replace

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.baselines.exporters import NO_EXPORTERS, ExporterMemory, StoredExporters
from ctd_worker.detect.baselines.table import StoredTable
from ctd_worker.detect.events import EndReason, Event
from ctd_worker.detect.expected import Expectations
from ctd_worker.detect.measure.cells import cell_keys
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.outbound.closing import closed_by
from ctd_worker.detect.outbound.connections import NO_PORTS, PortMemory
from ctd_worker.detect.outbound.floods import NO_SUMS, Flood, Sums, sort_outflow
from ctd_worker.detect.outbound.incident import OutgoingIncident
from ctd_worker.detect.outbound.outflow import Border, Outflow
from ctd_worker.detect.outbound.signs import TERMS, Sign
from ctd_worker.detect.outbound.tracker import OutgoingTracker, Pair
from ctd_worker.detect.outbound.usual import NOTHING_SENT, UsualSending
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.rises.alarm import KEEPS_OPEN
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import OpenIncident
from ctd_worker.detect.witness import OutgoingStep, Witness
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

LONGEST_GAP_SECONDS = 60.0
"""A longer gap in the input counts as this long, since an outage is no reason to forget what is usual."""

_MAY_BE_WANTED = [Sign.NONE, *(sign for sign, terms in TERMS.items() if terms.doubt)]


class StoredOutbound(Part, frozen=True, tag=3):
    step: int | None
    """The latest."""
    tick: int
    """The steps that have been watched. Unlike their numbers, it never goes back."""
    border: Border
    ports: StoredTable
    sums: StoredTable
    usual: StoredTable
    incidents: list[OutgoingIncident]
    exporters: StoredExporters


NOTHING_WATCHED = StoredOutbound(None, 0, Border.none(), NO_PORTS, NO_SUMS, NOTHING_SENT, [], NO_EXPORTERS)


class OutboundDetector:
    def __init__(self, settings: DetectorSettings, stored: StoredOutbound, witness: Witness | None) -> None:
        self._settings, self._witness, self._shortfall = settings, witness, Shortfall()
        self._expected = Expectations(settings.expected, "outgoing")
        self._step, self._tick, self._border = stored.step, stored.tick, stored.border.restored()
        self._ports, self._sums = PortMemory(stored.ports), Sums(settings, stored.sums)
        self._usual = UsualSending(settings, stored.usual)
        self._exporters = ExporterMemory(settings, stored.exporters)
        self._incidents = OutgoingTracker(settings, stored.incidents, self._exporters, self._shortfall)

    def update(self, slab: Slab, policy: Policy) -> list[Event]:
        self._exporters.hear(slab)
        gap = 1 if self._step is None else slab.step - self._step
        if gap > 0:
            events = self._incidents.expire(slab.step - 1)
        else:
            events = [self._end(pair, "clock_reset") for pair in list(self._incidents.open)]
        self._step = slab.step
        self._tick += max(min(gap, self._settings.steps_in(LONGEST_GAP_SECONDS)), 1)
        outflow, self._border = self._border.measure(slab, policy, self._settings, self._shortfall)
        if outflow:
            events += self._judge(outflow.without(self._expected), policy)
        return events + self._incidents.expire(slab.step)

    def _judge(self, outflow: Outflow, policy: Policy) -> list[Event]:
        sent, tick = outflow.sent, self._tick
        signs = sort_outflow(outflow, policy, self._ports, tick)
        signed, least = signs != Sign.NONE, -np.inf if self._witness else KEEPS_OPEN
        sums = (
            self._sums.judge(sent.where(signed), signs[signed], policy, tick, least) if signed.any() else []
        )
        floods = [each for each in sums if each.level >= KEEPS_OPEN]
        events, accepted = self._incidents.follow(
            floods, outflow, lambda host: self._usual.mix_of(host, tick - 1)
        )
        if self._witness:
            self._witness.see_outgoing(OutgoingStep(outflow, sums, self._incidents.open, policy))
        for flood in accepted:
            self._sums.accept(flood, tick)
        self._usual.learn(sent.where(np.isin(signs, _MAY_BE_WANTED) & ~_like_any(floods, sent)), tick)
        return events

    def end_incidents(self) -> list[Event]:
        """As a long gap would."""
        return self._incidents.expire(None)

    def change_policy(self, before: Policy, after: Policy) -> list[Event]:
        causes = {pair: closed_by(each, before, after) for pair, each in self._incidents.open.items()}
        return [replace(self._end(pair, "quiet"), ended_by=cause) for pair, cause in causes.items() if cause]

    def _end(self, pair: Pair, reason: EndReason) -> Event:
        return self._incidents.end(pair, self._step or 0, reason)

    def open_incidents(self) -> list[OpenIncident]:
        return [each.status(self._step or 0, self._settings) for each in self._incidents.open.values()]

    def awaited_exporters(self) -> frozenset[str]:
        incidents = self._incidents.open.values()
        return self._exporters.names_of(key for each in incidents for key in each.paths.main_exporters)

    def shortfall(self) -> Shortfall:
        forgotten = sum(each.table.forgotten for each in (self._ports, self._sums, self._usual))
        return self._shortfall + Shortfall({Bound.USUAL_SENDING: forgotten})

    def to_state(self) -> StoredOutbound:
        ports, sums, usual = (each.table.to_state() for each in (self._ports, self._sums, self._usual))
        incidents = list(self._incidents.open.values())
        return StoredOutbound(
            self._step, self._tick, self._border, ports, sums, usual, incidents, self._exporters.to_state()
        )


def _like_any(floods: list[Flood], sent: Streams) -> Mask:
    """A flooding host's streams of its flood's services. Some of a flood's own samples show no sign."""
    if not floods:
        return np.zeros(len(sent), bool)
    services = cell_keys(sent.source_keys, sent.kind.without_shape)
    places = np.concatenate([flood.streams.places for flood in floods])
    return np.isin(services, services[sent.places.searchsorted(places)])
