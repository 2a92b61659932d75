"""Keeping the baselines true while exporters fall silent, return, join, or begin to give their rates."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import msgspec
import numpy as np

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.arrays import Mask, is_in, largest
from ctd_worker.detect.baselines.exporters import NO_EXPORTERS, Arrival, ExporterMemory, StoredExporters
from ctd_worker.detect.baselines.former_scopes import NEW_TO_THE_WEEK_SECONDS
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.baselines.table import Means
from ctd_worker.detect.baselines.usual_sources import MAX_TARGETS
from ctd_worker.detect.explain.what import What
from ctd_worker.detect.explain.who import Who
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.detect.networks import Network
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.census import MAX_EXPORTERS
from ctd_worker.steps.keys import Keys, find
from ctd_worker.steps.kinds import KIND_MASK
from ctd_worker.steps.rows import unpack_exporters
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

MAX_SILENCES = 16
"""Exporters that fall silent in one step count as one."""
MOST_SET_ASIDE = 5000
"""For each silence, of the usual rates and of the usual sources."""
FEWEST_HOSTS_OF_A_NEWCOMER = 3
"""A new exporter that shows fewer may be an idle link that only an attack has woken."""


class SetAside(Part, frozen=True, tag=3):
    """What was usual when a silence was noticed. It is put back as the exporters show its targets again."""

    tick: int
    rates: Means
    sources: Means
    returned: tuple[tuple[int, int], ...] = ()
    """The key of each of its exporters that has lately come back, and the tick at which it did."""


class StoredSight(Part, frozen=True, tag=3):
    exporters: StoredExporters
    set_aside: tuple[SetAside, ...]
    new_hosts: Keys
    """Those that only an exporter in its warm-up has shown, ascending."""


NOTHING_HEARD = StoredSight(NO_EXPORTERS, (), np.empty(0, np.uint64))


class OutOfSight:
    def __init__(self, settings: DetectorSettings, stored: StoredSight, shortfall: Shortfall) -> None:
        self._settings, self._shortfall = settings, shortfall
        self.exporters = ExporterMemory(settings, stored.exporters)
        self._set_aside, self._new_hosts = list(stored.set_aside), stored.new_hosts

    def hear(self, slab: Slab, what: What, who: Who) -> None:
        """Call it once for each step. The baselines go on following what can be seen meanwhile."""
        any_fell_silent, returned = self.exporters.hear(slab)
        if len(self.exporters.known) >= MAX_EXPORTERS:
            self._shortfall[Bound.EXPORTERS] += 1
        if any_fell_silent:
            rates = what.usual.most_at_stake(what.ticks, MOST_SET_ASIDE)
            sources = who.usual.most_suspects(who.ticks, MOST_SET_ASIDE)
            self._set_aside.append(SetAside(self.exporters.tick, rates, sources))
        if self._set_aside:
            self._set_aside = [self._with_returns(each, returned) for each in self._set_aside]
            self._drop_what_is_not_needed()

    def put_back(self, inflow: Inflow, targets: Targets, what: What, who: Who) -> None:
        """Call it before the views see the step. Only what a returning exporter shows gets its past back.

        Otherwise each pause of an idle exporter would keep all other means from falling.
        """
        for each in self._set_aside:
            if not each.returned:
                continue
            its_streams = is_in(unpack_exporters(inflow.rows), [key for key, _ in each.returned])
            hosts = np.flatnonzero(inflow.by_host(its_streams))
            shown = targets.keys[np.concatenate([hosts, *(of[hosts] for of in targets.prefixes.values())])]
            any_kind = np.uint64(KIND_MASK)
            rates = each.rates.where(is_in(each.rates.keys | any_kind, shown | any_kind))
            what.usual.lift(rates, what.ticks)
            who.usual.lift(each.sources.where(is_in(each.sources.keys, shown)), who.ticks)

    def mark(self, inflow: Inflow, who: Who, attacks: Mapping[Network, Peaks]) -> Inflow:
        """With the streams marked that have no past, as their exporter has just arrived.

        The kinds of the announced `attacks` are judged as before. Their victims' other traffic is marked too,
        or it would become part of the attack, and keep its incident open.
        """
        steps_in, step = self._settings.steps_in, inflow.step
        arrivals = {
            key: each.arrival
            for key, each in self.exporters.known.items()
            if each.arrival and step - each.arrival.warmed_step < steps_in(NEW_TO_THE_WEEK_SECONDS)
        }
        # A long flow that began in the warm-up is exported, and then counted, for one timeout each.
        warmed = step - 2 * steps_in(LONGEST_TIMEOUT_SECONDS)
        warming = {key: each for key, each in arrivals.items() if each.warmed_step >= warmed}
        if not warming:
            self._new_hosts = NOTHING_HEARD.new_hosts
        if not arrivals:
            return inflow
        exporters, early = unpack_exporters(inflow.rows), np.zeros(len(inflow), bool)
        for key, arrival in warming.items():
            early |= self._has_no_past(inflow, exporters == key, arrival, who)
        if early.any():
            for victim, peaks in attacks.items():
                places = inflow.places_of(inflow.hosts_in(victim))
                early[places] &= ~peaks.holds(inflow.kind.number[places])
        later = [key for key, each in arrivals.items() if each.tick > self._settings.warmup_steps]
        return replace(
            inflow,
            in_own_warmup=inflow.in_own_warmup | early,
            new_to_the_week=inflow.new_to_the_week | is_in(exporters, later),
        )

    def to_state(self) -> StoredSight:
        return StoredSight(self.exporters.to_state(), tuple(self._set_aside), self._new_hosts)

    def _with_returns(self, kept: SetAside, returned: dict[int, int]) -> SetAside:
        # An exporter has shown all of its long flows again after one timeout.
        tick, timeout = self.exporters.tick, self._settings.steps_in(LONGEST_TIMEOUT_SECONDS)
        earlier = [(key, since) for key, since in kept.returned if tick - since <= timeout]
        new = [(key, tick) for key, silent_tick in returned.items() if silent_tick == kept.tick]
        return msgspec.structs.replace(kept, returned=(*earlier, *new))

    def _drop_what_is_not_needed(self) -> None:
        """And past the bound, the silence of the exporters that had the fewest records."""
        known, records = self.exporters.known, defaultdict[int | None, float](float)
        for exporter in known.values():
            records[exporter.silent_tick] += exporter.records
        awaited = set(records)
        self._set_aside = [each for each in self._set_aside if each.tick in awaited or each.returned]
        if len(self._set_aside) > MAX_SILENCES:
            for each in self._set_aside:
                records[each.tick] += sum(known[key].records for key, _ in each.returned if key in known)
            least = min(self._set_aside, key=lambda each: records[each.tick])
            self._shortfall[Bound.SILENCES] += least.tick in awaited
            self._set_aside = [each for each in self._set_aside if each is not least]

    def _has_no_past(self, inflow: Inflow, its_streams: Mask, arrival: Arrival, who: Who) -> Mask:
        """A flood on a known host is still a rise, though it comes through a new exporter."""
        began_early: Mask = its_streams & (inflow.lasted + inflow.age >= inflow.step - arrival.warmed_step)
        if arrival.is_rescaled or not began_early.any():
            return began_early
        if _count_hosts(inflow, its_streams) >= FEWEST_HOSTS_OF_A_NEWCOMER:
            packets = inflow.by_host(inflow.amounts.packets * began_early)
            hosts = np.flatnonzero(packets)
            hosts = hosts[~who.usual.has_seen_lately(inflow.host_keys[hosts], who.ticks)]
            if room := MAX_TARGETS - len(self._new_hosts):
                self._new_hosts = np.union1d(
                    self._new_hosts, inflow.host_keys[hosts[largest(packets[hosts], room)]]
                )
        return began_early & find(self._new_hosts, inflow.host_keys)[1][inflow.hosts]


def _count_hosts(inflow: Inflow, streams: Mask) -> int:
    """Without those that only the busiest one sends to, as a victim does that answers forged sources."""
    busiest = inflow.host_keys[inflow.by_host(inflow.amounts.packets * streams).argmax()]
    return int(np.count_nonzero(inflow.by_host(streams & inflow.watched & (inflow.source_keys != busiest))))
