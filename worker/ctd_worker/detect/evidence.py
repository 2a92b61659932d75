"""All that is known of one step, once it is measured and before anything is decided."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, ratio, unique
from ctd_worker.detect.baselines.clients import Acquaintance, ClientMemory
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.baselines.week import Week
from ctd_worker.detect.explain.what import WhatView
from ctd_worker.detect.explain.who import WhoView
from ctd_worker.detect.measure.answers import Answers
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.detect.networks import Network
from ctd_worker.steps.keys import Indices


class KnownVictims(NamedTuple):
    """What the open incidents add to the evidence. `Evidence` explains the first two."""

    open_attacks: Mapping[Network, Peaks]
    suspected: Mapping[Network, int]
    inherited: Sequence[Network]
    """Those from a snapshot of format 1. Their traffic must not pass for usual in the new warm-up."""


@dataclass(frozen=True)
class Evidence:
    inflow: Inflow
    answers: Answers
    targets: Targets
    what: WhatView
    who: WhoView
    clients: ClientMemory
    week: Week
    answering_share: float
    """Of the hosts that have lately received sessions, the share that was seen to answer them."""
    open_attacks: Mapping[Network, Peaks]
    """The traffic of each announced incident."""
    suspected: Mapping[Network, int]
    """For each incident that is not announced yet, the steps since it began."""

    @property
    def regular_before(self) -> int:
        """The tick before which a source must have come to count as a regular client in a new attack."""
        return self.clients.regular_before(self.who.ticks.count)

    @cached_property
    def regular_before_by_host(self) -> Indices:
        """Where an attack is suspected already, its sources must not become regular while it waits."""
        ticks = np.full(len(self.inflow.host_keys), self.regular_before)
        for victim, steps in sorted(self.suspected.items(), key=lambda each: each[1]):
            ticks[self.inflow.hosts_in(victim)] = self.regular_before - steps
        return ticks

    def acquaintance_of(self, places: Indices) -> Acquaintance:
        """Several rules and the incident ask about the same streams, so each is looked up only once."""
        is_known, known = self._recalled
        if len(new := places[~is_known[places]]):
            for column, values in zip(
                known, self.clients.recall(Streams(self.inflow, new), self.who.ticks.count), strict=True
            ):
                column[new] = values
            is_known[new] = True
        return Acquaintance._make(column[places] for column in known)

    @cached_property
    def _recalled(self) -> tuple[Mask, Acquaintance]:
        is_known, same_connection, reconnected = np.zeros((3, len(self.inflow)), bool)
        return is_known, Acquaintance(np.zeros(len(self.inflow), np.intp), same_connection, reconnected)

    def streams(self, places: Indices) -> "KnownStreams":
        return KnownStreams(self, places)

    def streams_to(self, hosts: Indices) -> "KnownStreams":
        return KnownStreams(self, self.inflow.places_of(hosts))


class KnownStreams(Streams):
    """Streams, with what the model knows of each. `Streams` has the columns that come from the records."""

    def __init__(self, evidence: Evidence, places: Indices) -> None:
        super().__init__(evidence.inflow, places)
        self._evidence = evidence

    def where(self, chosen: Mask) -> "KnownStreams":
        return KnownStreams(self._evidence, self.places[chosen])

    def joined_by(self, other: Streams) -> "KnownStreams":
        return KnownStreams(self._evidence, unique(np.append(self.places, other.places)))

    @property
    def wanted(self) -> Mask:
        """The host asked for it, or answers it in proportion. Never true where one direction is seen."""
        return self._evidence.answers.wanted[self.places]

    @property
    def rate_has_no_past(self) -> Mask:
        """It began while the usual rates were first being learned."""
        return self._evidence.what.early[self.places]

    @property
    def source_has_no_past(self) -> Mask:
        """It began while the usual sources were first being learned."""
        return self._evidence.who.early[self.places]

    @property
    def usual_share(self) -> Floats:
        """The share of its host's present traffic in its kind that the host usually receives."""
        what = self._evidence.what
        cells = what.cells.cell_of_stream[self.places]
        share: Floats = ratio(what.past.mean.packets[cells], what.cells.rates.packets[cells])
        return share

    @property
    def presence(self) -> Floats:
        """Its part of one source that sends in this step."""
        return self._evidence.who.presence[self.places]

    @property
    def suspicion(self) -> Floats:
        """From 0 for what only a client sends to 1 for what no client does."""
        return self._evidence.who.suspicion[self.places]

    @property
    def in_known_crowd(self) -> Mask:
        """Its source belongs to a crowd that R holds."""
        return self._evidence.who.crowds.explained[self.places]

    @cached_property
    def acquaintance(self) -> Acquaintance:
        return self._evidence.acquaintance_of(self.places)

    @cached_property
    def peak_as_peer(self) -> Floats:
        """The most packets a second that its source has quietly sent in this kind in the last week."""
        return self._evidence.week.of_peers(self)

    @property
    def regular(self) -> Mask:
        """Its source was a client of the host before the present attack could have begun."""
        return self.regular_before(self._evidence.regular_before_by_host[self.hosts])

    def regular_before(self, tick: int | Indices) -> Mask:
        """Its source was a client of the host before this tick, and before its own flow began."""
        return (self.acquaintance.since < tick - self.lasted) | (self.peak_as_peer > 0)
