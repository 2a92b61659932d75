"""Where an attack enters, which networks it comes from, and how much of it the routers drop."""

import math
from collections import defaultdict
from functools import cached_property
from typing import Self

import numpy as np
from msgspec.structs import replace

from ctd_worker.detect.arrays import Floats, largest, sum_by
from ctd_worker.detect.events import Ingress, SourceAsn
from ctd_worker.detect.measure.paths import KnownPaths
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.flows.exporters import FIRST_NAMED_INTERFACE
from ctd_worker.flows.records import DROPPED
from ctd_worker.steps.keys import Keys, distinct
from ctd_worker.stored import Part

LISTED = 10
"""An event gives so many entries and networks."""
COUNTED = 64
"""So many of the heaviest are followed, for the present and for the whole incident."""
ENOUGH_SAMPLES = 400
"""So many sampled packets give each share within 0.05. A step with fewer is averaged with those before it."""
PRESENT_SECONDS = 15.0
"""However few the samples, a step's weight in that average fades over this time."""
WORKING_SHARE = 0.5
"""When the dropped share crosses this, a rule has begun or ceased to work."""
LEAST_CROSSING, LEAST_LEAP = 0.05, 1 / 3
"""By how much the dropped share must have changed to be news, if it crosses that and if it does not."""
STANDARD_ERRORS = 3.0
"""Nor is a change news that is within so many standard errors of sampling."""


class PacketsByKey(Part, frozen=True, tag=3):
    """Packets by key. Those whose key is unknown, or too light to be followed, are under the key 0."""

    keys: Keys
    lately: Floats
    in_all: Floats

    def with_step(self, keys: Keys, packets: Floats, kept: float) -> Self:
        """`kept` is the part of `lately` that still counts."""
        keys, owners = distinct(np.concatenate([self.keys, keys]))
        lately = sum_by(owners, np.concatenate([kept * self.lately, packets]), len(keys))
        in_all = sum_by(owners, np.concatenate([self.in_all, packets]), len(keys))
        if len(keys) <= 2 * COUNTED + 1:
            return type(self)(keys, lately, in_all)
        followed = np.zeros(len(keys), bool)
        followed[largest(lately, COUNTED)] = followed[largest(in_all, COUNTED)] = True
        keys, owners = distinct(keys * followed)
        return type(self)(keys, sum_by(owners, lately, len(keys)), sum_by(owners, in_all, len(keys)))

    def shares(self, *, whole: bool) -> list[tuple[int, float]]:
        """The heaviest known keys, each with its share of all packets: lately, or of the `whole` incident."""
        packets = self.in_all if whole else self.lately
        if not (total := packets.sum()):
            return []
        heaviest = (-packets).argsort(kind="stable")[: LISTED + 1]
        shares = zip(self.keys[heaviest].tolist(), (packets[heaviest] / total).round(3).tolist(), strict=True)
        return [(key, share) for key, share in shares if key and share][:LISTED]


_NOTHING = PacketsByKey(np.empty(0, np.uint64), np.empty(0), np.empty(0))


class AttackPaths(Part, frozen=True, tag=3, dict=True):
    entries: PacketsByKey
    """The exporter's key is the high half of each key, and the interface's the low one."""
    names: dict[int, tuple[str | None, int | str | None]]
    """The exporter and interface of each of the `entries`, which may be long silent when they are told."""
    asns: PacketsByKey
    step: int
    """The latest that was counted."""
    dropped_share: float | None
    """In that step. None if none of its records said what became of their packets."""
    samples: float
    """The packets of that step that the exporters really saw."""
    told_dropped_share: float | None
    """That of the latest event."""

    def having_seen(self, attackers: Streams) -> Self:
        inflow = attackers.inflow
        path, packets = inflow.paths.divide(attackers.places, attackers.packets * inflow.steps)
        if not (total := packets.sum()):
            return self
        dropped = (
            round(float(packets[path.forwarding == DROPPED].sum() / total), 3)
            if np.count_nonzero(path.forwarding)
            else None
        )
        samples, elapsed = float(attackers.samples.sum()), max(inflow.step - self.step, 0) * inflow.seconds
        kept = min(max(1 - samples / ENOUGH_SAMPLES, 0), math.exp(-elapsed / PRESENT_SECONDS))
        keys = np.left_shift(path.exporter, 32, dtype=np.uint64) | path.interface
        entries, asns = self.entries, self.asns
        if len(entries.keys) or np.count_nonzero(keys):
            entries = entries.with_step(keys, packets, kept)
        if len(asns.keys) or np.count_nonzero(path.source_asn):
            asns = asns.with_step(path.source_asn.astype(np.uint64), packets, kept)
        names = {key: self.names.get(key) or _name(key, inflow.paths.known) for key in entries.keys.tolist()}
        return type(self)(entries, names, asns, inflow.step, dropped, samples, self.told_dropped_share)

    @property
    def has_news(self) -> bool:
        """Whether the dropped share has changed so much that the next event should not wait."""
        now, told = self.dropped_share or 0.0, self.told_dropped_share or 0.0
        crossed = (now > WORKING_SHARE) != (told > WORKING_SHARE)
        greatest_error = 0.5 / math.sqrt(max(self.samples, 1))
        return abs(now - told) > max(
            LEAST_CROSSING if crossed else LEAST_LEAP, STANDARD_ERRORS * greatest_error
        )

    def as_told(self) -> Self:
        return replace(self, told_dropped_share=self.dropped_share)

    @cached_property
    def main_exporters(self) -> list[int]:
        """The keys of the fewest named exporters that have lately brought half of the attack, if any have."""
        brought = defaultdict[int, float](float)
        for key, packets in zip(self.entries.keys.tolist(), self.entries.lately.tolist(), strict=True):
            brought[key >> 32] += packets
        main, missing = [], self.entries.lately.sum() / 2
        for exporter, packets in sorted(brought.items(), key=lambda each: -each[1]):
            if exporter and missing > 0:
                main.append(exporter)
                missing -= packets
        return main if missing <= 0 else []

    def ingress(self, *, whole: bool) -> list[Ingress]:
        return [Ingress(*self.names[key], share) for key, share in self.entries.shares(whole=whole)]

    def source_asns(self, *, whole: bool) -> list[SourceAsn]:
        return [SourceAsn(asn, share) for asn, share in self.asns.shares(whole=whole)]


UNSEEN = AttackPaths(_NOTHING, {}, _NOTHING, step=0, dropped_share=None, samples=0.0, told_dropped_share=None)


def _name(key: int, known: KnownPaths) -> tuple[str | None, int | str | None]:
    exporter, interface = divmod(key, 1 << 32)
    named = interface >= FIRST_NAMED_INTERFACE
    return known.exporter_names.get(exporter) or None, known.interface_names.get(
        interface
    ) if named else interface or None
