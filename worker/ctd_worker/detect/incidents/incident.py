"""One attack on one victim: what is gathered about it, and the events that tell of it."""

import hashlib
from typing import Literal

from msgspec.structs import astuple, replace

from ctd_worker.detect.arrays import share_of
from ctd_worker.detect.baselines.usual_rates import UsualMix
from ctd_worker.detect.events import (
    EndReason,
    Event,
    Excess,
    Filter,
    MixEntry,
    Resemblance,
    Rule,
    Summary,
    Traffic,
    Vector,
    format_time,
)
from ctd_worker.detect.incidents.forgery import count_repeats, looks_forged
from ctd_worker.detect.incidents.mix import tabulate_mix
from ctd_worker.detect.incidents.roster import Roster
from ctd_worker.detect.incidents.sighting import NO_TRAFFIC, Sighting
from ctd_worker.detect.incidents.upkeep import escapes, renew_filters
from ctd_worker.detect.incidents.vectors import describe
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.stored import Part

DREGS = 0.25
"""A step with less than this share of the peak holds an attack's last records, which describe it poorly."""


class Onset(Part, frozen=True, tag=2):
    """What is fixed when an incident opens."""

    id: str
    victim: str
    rule: Rule
    step: int
    regular_before: int
    """The tick before which a source must have come to be a regular client."""
    usual: Traffic
    usual_mix: UsualMix | None
    """None if the victim has no known past."""


class Incident(Part, frozen=True, tag=2):
    """Times are step numbers."""

    onset: Onset
    roster: Roster
    last_step: int
    """The latest step that brought records of the attack."""
    alarmed_step: int
    """The latest step under alarm, which long flows may keep up without new records."""
    lasted: int
    """How many steps the attack's flows last, and so may pass between their records."""
    told_step: int | None
    """The step of the latest event; None until it is announced."""
    updates: int
    traffic: Traffic
    peak: Traffic
    packets: float
    bytes: float
    unexplained: float
    excess: Excess | None
    vector: Vector
    flows: float
    """How many attacking streams were seen."""
    repeats: float
    """How many of those were from a source that had been seen before."""
    spoofed: bool
    resembles: Resemblance | None
    filters: list[tuple[Filter, int]]
    """Each with the latest step in which it matched."""
    mix: list[MixEntry]

    @classmethod
    def begin(cls, onset: Onset) -> "Incident":
        return cls(
            onset,
            Roster.empty(),
            last_step=onset.step,
            alarmed_step=onset.step,
            lasted=0,
            told_step=None,
            updates=0,
            traffic=NO_TRAFFIC,
            peak=NO_TRAFFIC,
            packets=0,
            bytes=0,
            unexplained=1,
            excess=None,
            vector=Vector("unknown"),
            flows=0,
            repeats=0,
            spoofed=False,
            resembles=None,
            filters=[],
            mix=[],
        )

    @property
    def announced(self) -> bool:
        return self.told_step is not None

    @property
    def standing_filters(self) -> list[Filter]:
        return [rule for rule, _ in self.filters]

    def having_seen(self, sighting: Sighting, settings: DetectorSettings) -> "Incident":
        """With one more step counted."""
        attackers, scale = sighting.attackers, float(sighting.attackers.scale.mean())
        packets = attackers.packets * attackers.inflow.steps
        roster = self.roster.joined_by(attackers.sources, packets, scale, settings.max_attackers)
        fresh = attackers.where(attackers.fresh)
        if not len(fresh):
            return replace(self, roster=roster, alarmed_step=sighting.step)
        traffic, exported = sighting.traffic, sighting.received.where(sighting.received.fresh).amounts
        return replace(
            self,
            roster=roster,
            last_step=sighting.step - int(fresh.age.min()),
            alarmed_step=sighting.step,
            lasted=round(share_of(float(attackers.lasted @ attackers.packets), attackers.packets.sum())),
            traffic=traffic,
            peak=Traffic(*map(max, astuple(self.peak), astuple(traffic))),
            packets=self.packets + float(exported.record_packets.sum()),
            bytes=self.bytes + float(exported.record_bytes.sum()),
            unexplained=sighting.unexplained,
            flows=self.flows + len(fresh) * scale,
            repeats=self.repeats + count_repeats(fresh, scale, self.roster, roster),
        )

    def escapes_filters(self, sighting: Sighting) -> bool:
        return escapes(sighting, self.standing_filters)

    def characterised(self, sighting: Sighting, settings: DetectorSettings) -> "Incident":
        """With the vector, filters and mix of a step just seen, unless that holds only the attack's dregs."""
        dregs = self.traffic.packets_per_second < DREGS * self.peak.packets_per_second
        if dregs and self.filters and not self.escapes_filters(sighting):
            return self
        forged, usual = looks_forged(sighting, self.flows, self.repeats), self.onset.usual_mix
        return replace(
            self,
            spoofed=forged,
            vector=describe(sighting.attackers),
            excess=sighting.excess,
            filters=renew_filters(self.filters, sighting, usual, UsualMix.none(), settings, forged=forged),
            mix=tabulate_mix(sighting.received, usual or UsualMix.none()),
        )

    def event(
        self,
        kind: Literal["start", "update", "end"],
        step: int,
        settings: DetectorSettings,
        reason: EndReason | None = None,
    ) -> Event:
        """The incident as it stands at the end of `step`. An `end` needs a reason."""
        onset, summary = self.onset, None
        if reason:
            duration = round((self.last_step + 1 - onset.step) * settings.step, 3)
            summary = Summary(reason, duration, self.peak, round(self.packets), round(self.bytes))
        return Event(
            id=onset.id,
            event=kind,
            time=format_time((step + 1) * settings.step),
            victim=onset.victim,
            began=format_time(onset.step * settings.step),
            rule=onset.rule,
            traffic=self.traffic,
            usual=onset.usual,
            unexplained=round(self.unexplained, 3),
            vector=self.vector,
            spoofed=self.spoofed,
            resembles=self.resembles,
            source_prefixes=self.roster.top_prefixes(),
            summary=summary,
            attacker_count=self.roster.count,
            attackers=self.roster.heaviest(settings.max_attackers),
            filters=[] if reason else self.standing_filters,
            excess=self.excess,
            mix=self.mix,
        )


def incident_id(victim: str, step: int, part: str = "") -> str:
    return hashlib.sha256(f"{victim} {step}{part}".encode()).hexdigest()[:16]
