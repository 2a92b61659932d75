"""One attack on one victim: what is gathered about it, and the events that tell of it."""

import hashlib
from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec.structs import astuple, replace

from ctd_worker.detect.arrays import Mask, largest, ratio, sum_by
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
from ctd_worker.detect.incidents.filters import MOST_FILTERS, FilterMaker
from ctd_worker.detect.incidents.roster import Roster
from ctd_worker.detect.incidents.vectors import describe
from ctd_worker.detect.measure.inflow import ALL_BYTES, ALL_PACKETS, PACKETS, Inflow
from ctd_worker.detect.measure.rates import row_rates
from ctd_worker.detect.measure.traits import REPLY, SESSION, name_of
from ctd_worker.detect.model.usual_rates import UsualMix
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import (
    CONNECTION_SAMPLES,
    FLOOR_PPS,
    FORGED_POPULATION,
    MIX_SAMPLES,
    NEARLY_ALL,
    QUIET_SECONDS,
    SMALL,
    STANDARD_ERRORS,
)
from ctd_worker.steps.keys import Indices, distinct, find
from ctd_worker.steps.rows import SRC
from ctd_worker.stored import Part

NO_TRAFFIC = Traffic(0.0, 0.0, 0.0)

_MIX_ENTRIES = 8


def as_traffic(packets_per_second: float, bits_per_second: float, sources: float) -> Traffic:
    return Traffic(
        round(float(packets_per_second), 2), round(float(bits_per_second), 1), round(float(sources), 1)
    )


@dataclass(frozen=True, slots=True)
class Sighting:
    """A victim under attack in one step."""

    inflow: Inflow
    rows: Indices
    """All of the victim's rows."""
    attackers: Indices
    regular: Mask
    """Which of the attackers' rows are from regular clients."""
    unexplained: float
    excess: Excess | None

    @property
    def traffic(self) -> Traffic:
        packets, bits, _ = row_rates(self.inflow, self.rows).sum(axis=1)
        return as_traffic(packets, bits, self.inflow.count_sources(self.rows))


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


class Incident(Part, frozen=True, tag=2):
    """Times are step numbers."""

    onset: Onset
    roster: Roster
    last_step: int
    """The latest step that brought records of the attack."""
    alarmed_step: int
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
    """How often attackers were seen, and how often it was not for the first time."""
    repeats: float
    spoofed: bool
    resembles: Resemblance | None
    filters: list[tuple[Filter, int]]
    """Each with the latest step in which it matched."""
    mix: list[MixEntry]

    @classmethod
    def begin(cls, onset: Onset) -> "Incident":
        return cls(
            onset, Roster.empty(), last_step=onset.step, alarmed_step=onset.step, lasted=0, told_step=None,
            updates=0, traffic=NO_TRAFFIC, peak=NO_TRAFFIC, packets=0, bytes=0, unexplained=1, excess=None,
            vector=Vector("unknown"), flows=0, repeats=0, spoofed=False, resembles=None, filters=[], mix=[],
        )  # fmt: skip

    @property
    def announced(self) -> bool:
        return self.told_step is not None

    def having_seen(self, sighting: Sighting, settings: DetectorSettings) -> "Incident":
        inflow, attackers, traffic = sighting.inflow, sighting.attackers, sighting.traffic
        fresh, packets = attackers[inflow.held[attackers] == 0], inflow.amounts[PACKETS, attackers]
        scale = float(inflow.scale[attackers].mean())
        roster = self.roster.joined_by(inflow.rows[attackers, SRC], packets, scale, settings.max_attackers)
        if not len(fresh):
            return replace(self, roster=roster, alarmed_step=inflow.step)
        # Repeats are counted among the sampled keys alone, where every earlier sighting is on record.
        sampled = fresh[inflow.source_keys[fresh] <= roster.sample[-1]]
        sources = distinct(inflow.source_keys[sampled])[0]
        repeats = len(sampled) - len(sources) + find(self.roster.sample, sources)[1].sum()
        many_packets = (inflow.samples[sampled] > CONNECTION_SAMPLES) | (inflow.lasted[sampled] > 0)
        repeats += (many_packets | ~inflow.one_connection[sampled]).sum()
        repeats *= len(fresh) * scale**2 / max(len(sampled), 1)
        exported = sighting.rows[inflow.held[sighting.rows] == 0]
        totals = inflow.amounts[ALL_PACKETS : ALL_BYTES + 1, exported].sum(axis=1)
        return replace(
            self,
            roster=roster,
            last_step=inflow.step,
            alarmed_step=inflow.step,
            lasted=round(float(ratio(inflow.lasted[attackers] @ packets, packets.sum()))),
            traffic=traffic,
            peak=Traffic(*map(max, astuple(self.peak), astuple(traffic))),
            packets=self.packets + float(totals[0]),
            bytes=self.bytes + float(totals[1]),
            unexplained=sighting.unexplained,
            flows=self.flows + len(fresh) * scale,
            repeats=self.repeats + float(repeats),
        )

    def escapes_filters(self, sighting: Sighting) -> bool:
        """Whether so much of the attack passes the filters that it has changed, or another has joined it."""
        inflow, rows = sighting.inflow, sighting.attackers
        passing = self._maker(sighting).unmatched([rule for rule, _ in self.filters])
        enough = min(SMALL * inflow.amounts[PACKETS, rows].sum(), FLOOR_PPS * inflow.seconds)
        return bool(passing.sum() >= enough and (passing / inflow.sampling[rows]).sum() >= MIX_SAMPLES)

    def characterised(self, sighting: Sighting, settings: DetectorSettings) -> "Incident":
        """With the vector, filters and mix of a step just seen, unless that holds only the attack's dregs."""
        inflow, rows = sighting.inflow, sighting.attackers
        dregs = self.traffic.packets_per_second < SMALL * self.peak.packets_per_second
        if dregs and self.filters and not self.escapes_filters(sighting):
            return self
        # Among N addresses, n draws repeat n²/2N times. Reflectors are real, however many.
        population = self.flows**2 / (2 * (self.repeats + STANDARD_ERRORS * (1 + self.repeats**0.5)))
        in_session = inflow.has(SESSION)[rows] & (inflow.samples[rows] > 1)
        real = inflow.has(REPLY)[rows] | sighting.regular | in_session
        known = replace(self, spoofed=bool(population >= FORGED_POPULATION and real.mean() < SMALL))
        maker = known._maker(sighting)
        rated = [(maker.rate(rule), step) for rule, step in self.filters]
        current = [(rule, inflow.step) for rule, _ in rated if rule.attack_share]
        # A pulse that has paused keeps its filters.
        paused = [each for each, (rule, _) in zip(self.filters, rated, strict=True) if not rule.attack_share]
        paused = [
            (replace(rule, attack_share=0.0), step)
            for rule, step in paused
            if inflow.step - step < settings.steps_in(QUIET_SECONDS)
        ]
        passing = maker.unmatched([rule for rule, _ in current]).sum()
        if passing > (1 - NEARLY_ALL) * inflow.amounts[PACKETS, rows].sum() or self.escapes_filters(sighting):
            current = [(rule, inflow.step) for rule in maker.make(SMALL * FLOOR_PPS * inflow.seconds)]
        filters, vector, mix = [*current, *paused][:MOST_FILTERS], describe(inflow, rows), self._mix(sighting)
        return replace(known, vector=vector, excess=sighting.excess, filters=filters, mix=mix)

    def event(
        self,
        kind: Literal["start", "update", "end"],
        step: int,
        settings: DetectorSettings,
        reason: EndReason | None = None,
    ) -> Event:
        """The incident as it stands at the end of `step`. An `end` needs a reason."""
        onset = self.onset
        duration = round((self.last_step + 1 - onset.step) * settings.step, 3)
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
            summary=Summary(reason, duration, self.peak, round(self.packets), round(self.bytes))
            if reason
            else None,
            attacker_count=self.roster.count,
            attackers=self.roster.heaviest(settings.max_attackers),
            filters=[] if reason else [rule for rule, _ in self.filters],
            excess=self.excess,
            mix=self.mix,
        )

    def _maker(self, sighting: Sighting) -> FilterMaker:
        return FilterMaker(
            sighting.inflow, sighting.attackers, sighting.regular, self.onset.usual_mix, forged=self.spoofed
        )

    def _mix(self, sighting: Sighting) -> list[MixEntry]:
        """The heaviest kinds of now, and the heaviest of before."""
        usual, rows = self.onset.usual_mix or UsualMix(np.empty(0, np.int64), np.empty((5, 0))), sighting.rows
        kinds, places = distinct(np.append(sighting.inflow.kinds[rows], usual.kinds).view(np.uint64))
        now = sum_by(places[: len(rows)], row_rates(sighting.inflow, rows)[:2], len(kinds))
        rates = np.vstack([now, sum_by(places[len(rows) :], usual.rates[:2], len(kinds))])
        main = largest(
            np.maximum(ratio(rates[0], rates[0].sum()), ratio(rates[2], rates[2].sum())), _MIX_ENTRIES
        )
        main = main[np.argsort(-rates[0, main], kind="stable")]
        return [MixEntry(name_of(int(kinds[kind])), *rates[:, kind].round(1).tolist()) for kind in main]


def incident_id(victim: str, step: int, part: str = "") -> str:
    return hashlib.sha256(f"{victim} {step}{part}".encode()).hexdigest()[:16]
