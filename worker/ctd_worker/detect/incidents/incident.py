"""One attack on one victim: what is gathered about it, and the events that tell of it."""

import hashlib
from typing import Literal

from msgspec.structs import astuple, replace

from ctd_worker.detect.arrays import share_of
from ctd_worker.detect.baselines.peaks import Peaks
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
from ctd_worker.detect.incidents.doubt import Case, all_in_view, doubt_about
from ctd_worker.detect.incidents.forgery import count_repeats, least_population, looks_forged
from ctd_worker.detect.incidents.ingress import UNSEEN, AttackPaths
from ctd_worker.detect.incidents.mix import list_kinds, tabulate_mix
from ctd_worker.detect.incidents.profile import NO_PEERS, Profile
from ctd_worker.detect.incidents.provisos import with_doubt
from ctd_worker.detect.incidents.roster import Roster
from ctd_worker.detect.incidents.sighting import NO_TRAFFIC, Sighting, has_doubled, traffic_of
from ctd_worker.detect.incidents.upkeep import Scope, escapes, renew_filters
from ctd_worker.detect.incidents.vectors import describe
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.kinds import TCP
from ctd_worker.stored import Part

DREGS = 0.25
"""A step with less than this share of the peak holds an attack's last records, which describe it poorly."""
MOST_STEADY_SENDERS = 64
"""More sources are a crowd."""
STEADY_REPEATS = 0.75
"""Where this share of the attacking streams are from a source seen before, nearly all sources are in view."""
UNJUDGED = "Nothing is known of it yet."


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


class Incident(Part, frozen=True, tag=3):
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
    population: float
    """The most addresses that the attack was shown to draw on. Later clients do not lower it."""
    spoofed: bool
    resembles: Resemblance | None
    filters: list[tuple[Filter, int]]
    """Each with the latest step in which it matched."""
    mix: list[MixEntry]
    profile: Profile
    early_packets: float
    """The attack's packets a second in its first minutes; 0 until they are over."""
    doubt: str | None
    """Why the traffic may be wanted. Once it is None, it stays so."""
    sign_step: int | None
    """The latest step that showed a sign of attack, or else the first. None just after a migration."""
    recurs: int
    habit: Profile | None
    """If it repeats an earlier doubt, the traffic of both. At first, only if the same peers send it."""
    other_habits: list[Profile]
    """The victim's earlier doubts that are no part of it."""
    needs: Peaks
    """What no safe filter may touch, besides the usual traffic."""
    paths: AttackPaths = UNSEEN
    told_traffic: Traffic | None = None
    """That of the latest event."""

    @classmethod
    def begin(cls, onset: Onset, needs: Peaks, other_habits: list[Profile]) -> "Incident":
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
            population=0.0,
            spoofed=False,
            resembles=None,
            filters=[],
            mix=[],
            profile=Profile.none(),
            early_packets=0.0,
            doubt=UNJUDGED,
            sign_step=onset.step,
            recurs=0,
            habit=None,
            other_habits=other_habits,
            needs=needs,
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
        fresh, paths = attackers.where(attackers.fresh), self.paths.having_seen(attackers)
        if not len(fresh):
            return replace(self, roster=roster, paths=paths, alarmed_step=sighting.step)
        flows = self.flows + len(fresh) * scale
        repeats = self.repeats + count_repeats(fresh, scale, self.roster, roster)
        are_few = roster.count <= MOST_STEADY_SENDERS and repeats >= STEADY_REPEATS * flows
        needs = self.needs
        if self.doubt and self.early_packets and len(self.profile.peers) and not are_few:
            # A crowd has joined what may be a transfer, and may be of the same kinds.
            peaks = self.profile.peaks
            needs = needs.joined_by(peaks.where(~KindColumns(peaks.kinds).unsolicited))
        return replace(
            self.having_received(sighting.received, fresh),
            needs=needs,
            roster=roster,
            paths=paths,
            lasted=round(share_of(float(attackers.lasted @ attackers.packets), attackers.packets.sum())),
            unexplained=sighting.unexplained,
            flows=flows,
            repeats=repeats,
            population=max(self.population, least_population(flows, repeats)),
            profile=self.profile.joined_by(
                Peaks.of_streams(attackers), roster.sample if are_few else NO_PEERS
            ),
        )

    def having_received(self, received: Streams, fresh: Streams) -> "Incident":
        """With the rates and totals of a step under attack. `fresh` are the attack's new records, if any."""
        step = received.inflow.step
        if not len(fresh):
            return replace(self, alarmed_step=step)
        traffic, exported = traffic_of(received), received.where(received.fresh).amounts
        return replace(
            self,
            last_step=step - int(fresh.age.min()),
            alarmed_step=step,
            traffic=traffic,
            peak=Traffic(*map(max, astuple(self.peak), astuple(traffic))),
            packets=self.packets + float(exported.record_packets.sum()),
            bytes=self.bytes + float(exported.record_bytes.sum()),
        )

    def has_doubled(self, packets_per_second: float, bits_per_second: float) -> bool:
        """Whether either of these rates is twice that of the latest event."""
        return has_doubled(self.told_traffic or self.traffic, packets_per_second, bits_per_second)

    def case(self, sighting: Sighting, *, beyond_limits: bool) -> Case:
        """The step just seen, as the signs of an attack are looked for in it."""
        received, usual = sighting.received, self.onset.usual_mix or UsualMix.none()
        usual_tcp = usual.by_kind.packets[KindColumns(usual.kinds).protocol == TCP].sum()
        attackers, population = sighting.attackers, least_population(self.flows, self.repeats)
        return Case(
            attackers=attackers,
            regular=sighting.regular,
            gained_tcp=float(received.rates.packets[received.kind.protocol == TCP].sum() - usual_tcp),
            beyond_limits=beyond_limits,
            forged=looks_forged(sighting, self.flows, self.repeats),
            sources=attackers.count_sources()
            if all_in_view(attackers)
            else max(self.roster.count, population),
            few_senders=bool(len(self.profile.peers)),
        )

    def judged(self, case: Case, step: int) -> "Incident":
        """With its doubt as it stands after this step."""
        doubt = doubt_about(case)
        if doubt is None:
            return replace(self, doubt=None, sign_step=step)
        if self.sign_step is None:
            return replace(self, doubt=doubt, sign_step=step)
        return replace(self, doubt=self.doubt and doubt)

    def escapes_filters(self, sighting: Sighting) -> bool:
        return escapes(sighting, self.standing_filters)

    def characterised(self, sighting: Sighting, case: Case, settings: DetectorSettings) -> "Incident":
        """With the vector, filters and mix of a step just seen.

        If that holds only the attack's dregs, the filters are just rated again.
        """
        small = self.traffic.packets_per_second < DREGS * self.peak.packets_per_second
        dregs = small and bool(self.filters) and not self.escapes_filters(sighting)
        usual, needs, settled = self.onset.usual_mix, self.needs.as_mix(), self.early_packets > 0
        # A filter that is widened later might take in clients who have come meanwhile.
        scope: Scope = "rate" if dregs else "add" if settled else "remake"
        renewed = renew_filters(
            self.filters, sighting, usual, needs, settings, forged=case.forged, scope=scope
        )
        rated, doubtful = [rule for rule, _ in renewed], self.doubt is not None
        marked = with_doubt(rated, self.standing_filters, case, doubtful=doubtful, settled=settled)
        incident = replace(
            self, filters=[(rule, step) for rule, (_, step) in zip(marked, renewed, strict=True)]
        )
        if dregs:
            return incident
        return replace(
            incident,
            spoofed=case.forged,
            vector=describe(sighting.attackers),
            excess=sighting.excess,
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
            doubtful=self.doubt is not None,
            doubt=self.doubt,
            recurs=self.recurs,
            ingress=self.paths.ingress(whole=kind == "end"),
            source_asns=self.paths.source_asns(whole=kind == "end"),
            dropped_share=self.paths.dropped_share,
            attack_kinds=list_kinds(self.profile.peaks),
        )


def incident_id(victim: str, step: int, part: str = "") -> str:
    return hashlib.sha256(f"{victim} {step}{part}".encode()).hexdigest()[:16]
