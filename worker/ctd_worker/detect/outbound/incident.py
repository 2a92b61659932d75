"""One local host's flood on one victim, and the events that tell of it."""

from typing import Literal, Self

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
    SourcePrefix,
    Summary,
    Traffic,
    Vector,
    format_time,
)
from ctd_worker.detect.incidents.incident import DREGS, incident_id
from ctd_worker.detect.incidents.ingress import UNSEEN, AttackPaths
from ctd_worker.detect.incidents.mix import list_kinds, tabulate_mix
from ctd_worker.detect.incidents.profile import NO_PEERS, Profile
from ctd_worker.detect.incidents.provisos import match_of
from ctd_worker.detect.incidents.sighting import NO_TRAFFIC, as_traffic, has_doubled
from ctd_worker.detect.incidents.updates import is_due
from ctd_worker.detect.incidents.vectors import describe
from ctd_worker.detect.measure.long_flows import LONGEST_TIMEOUT_SECONDS
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network
from ctd_worker.detect.outbound.filters import Sending
from ctd_worker.detect.outbound.floods import Flood
from ctd_worker.detect.routers import lacks
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.status import OpenIncident
from ctd_worker.stored import Part

ESCAPING_SHARE = 0.2
"""Once this share of the attack passes the filters, more are made at once."""
LATE_SECONDS = 10.0
"""Records may come this much later than they are due, and thin sampling may miss a flood for as long."""


class OutgoingIncident(Part, frozen=True, tag=3):
    """Times are step numbers."""

    sender: str
    victim: str
    first_step: int
    usual: UsualMix
    last_step: int
    """The latest step that brought records of the attack."""
    lasted: int
    """How many steps the attack's flows last, and so may pass between their records."""
    traffic: Traffic
    peak: Traffic
    packets: float
    bytes: float
    doubt: str | None
    """Once it is None, it stays so."""
    told_step: int
    told_rate: Traffic
    """The attack's own rate at the latest event."""
    updates: int
    vector: Vector
    excess: Excess | None
    """None until it is announced, which it is in the step that opens it."""
    filters: list[Filter]
    mix: list[MixEntry]
    profile: Profile
    paths: AttackPaths = UNSEEN

    @classmethod
    def begin(cls, flood: Flood, victim: Network, usual: UsualMix, step: int) -> Self:
        return cls(
            str(flood.sender),
            str(victim),
            step - flood.patience,
            usual,
            last_step=step,
            lasted=0,
            traffic=NO_TRAFFIC,
            peak=NO_TRAFFIC,
            packets=0.0,
            bytes=0.0,
            doubt=flood.doubt,
            told_step=step,
            told_rate=NO_TRAFFIC,
            updates=0,
            vector=Vector("unknown"),
            excess=None,
            filters=[],
            mix=[],
            profile=Profile.none(),
        )

    @property
    def id(self) -> str:
        return incident_id(self.victim, self.first_step, f" from {self.sender}")

    def follow(
        self, sending: Sending, main: Flood, step: int, settings: DetectorSettings
    ) -> tuple[Self, list[Event]]:
        """With one more step under attack, and the event that is due. `main` is the attack's surest part."""
        attackers, is_new = sending.attackers, self.excess is None
        if not is_new and not attackers.fresh.any():
            return self, []
        seen, rate = self._counted(sending, main, step), _rate_of(attackers)
        if is_new:
            told = seen._described(sending, main, step, settings)
            return told, [told.event("start", step, settings)]

        due = is_due(self.updates, step - self.told_step, settings)
        has_news = (
            bool(self.doubt) != bool(seen.doubt)
            or has_doubled(self.told_rate, rate.packets_per_second, rate.bits_per_second)
            or seen.paths.has_news
        )
        if not (due or has_news or sending.passing(self.filters).sum() > ESCAPING_SHARE):
            return seen, []
        told = replace(seen._described(sending, main, step, settings), updates=self.updates + due)
        standing = [match_of(rule) for rule in self.filters]
        if due or has_news or any(match_of(rule) not in standing for rule in told.filters):
            return told, [told.event("update", step, settings)]
        return seen, []

    def _counted(self, sending: Sending, main: Flood, step: int) -> Self:
        streams, attackers = sending.streams, sending.attackers
        traffic, exported = _rate_of(streams), streams.where(streams.fresh).amounts
        return replace(
            self,
            last_step=step,
            lasted=round(share_of(float(attackers.lasted @ attackers.packets), attackers.packets.sum())),
            traffic=traffic,
            peak=Traffic(*map(max, astuple(self.peak), astuple(traffic))),
            packets=self.packets + float(exported.record_packets.sum()),
            bytes=self.bytes + float(exported.record_bytes.sum()),
            doubt=self.doubt and main.doubt,
            profile=self.profile.joined_by(Peaks.of_streams(attackers), NO_PEERS),
            paths=self.paths.having_seen(attackers),
        )

    def _described(self, sending: Sending, main: Flood, step: int, settings: DetectorSettings) -> Self:
        """An attack's last records describe it poorly, so they only rate the filters again."""
        filters = sending.filters(self.filters, self.usual, lacks(settings, not sending.sender.is_ipv4))
        told = replace(
            self,
            told_step=step,
            told_rate=_rate_of(sending.attackers),
            filters=filters,
            paths=self.paths.as_told(),
        )
        are_dregs = self.traffic.packets_per_second < DREGS * self.peak.packets_per_second
        if are_dregs and sending.passing(self.filters).sum() <= ESCAPING_SHARE:
            return told
        mix = tabulate_mix(sending.streams, self.usual)
        return replace(told, vector=describe(sending.attackers), excess=main.excess, mix=mix)

    def records_due(self, settings: DetectorSettings) -> int:
        """The step by which more records must have come, if the attack goes on."""
        between = min(self.lasted, settings.steps_in(LONGEST_TIMEOUT_SECONDS))
        return self.last_step + between + max(settings.steps_in(LATE_SECONDS), 2)

    def status(self, step: int, settings: DetectorSettings) -> OpenIncident:
        now = self.traffic if step <= self.records_due(settings) else NO_TRAFFIC
        return OpenIncident(
            self.victim,
            self.vector.kind,
            now.packets_per_second,
            now.bits_per_second,
            now.sources,
            doubtful=bool(self.doubt),
            direction="outgoing",
            attacker=self.sender,
            peak_packets_per_second=self.peak.packets_per_second,
            peak_bits_per_second=self.peak.bits_per_second,
            dropped_share=None if now is NO_TRAFFIC else self.paths.dropped_share,
        )

    def event(
        self,
        kind: Literal["start", "update", "end"],
        step: int,
        settings: DetectorSettings,
        reason: EndReason | None = None,
    ) -> Event:
        """The incident as it stands at the end of `step`. An `end` needs a reason."""
        usual, summary = self.usual.by_kind, None
        if reason:
            duration = round((self.last_step + 1 - self.first_step) * settings.step, 3)
            summary = Summary(reason, duration, self.peak, round(self.packets), round(self.bytes))
        prefix = Network.prefix(Network.parse(self.sender).address[0])
        return Event(
            id=self.id,
            event=kind,
            time=format_time((step + 1) * settings.step),
            victim=self.victim,
            began=format_time(self.first_step * settings.step),
            rule="packets",
            traffic=self.traffic,
            usual=as_traffic(usual.packets.sum(), usual.bits.sum(), min(len(usual), 1)),
            unexplained=1.0,
            vector=self.vector,
            spoofed=False,
            resembles=None,
            source_prefixes=[SourcePrefix(str(prefix), 1, 1.0)],
            summary=summary,
            attacker_count=1,
            attackers=[self.sender],
            filters=[] if reason else self.filters,
            excess=self.excess,
            mix=self.mix,
            doubtful=self.doubt is not None,
            doubt=self.doubt,
            direction="outgoing",
            attack_kinds=list_kinds(self.profile.peaks),
            ingress=self.paths.ingress(whole=kind == "end"),
            source_asns=self.paths.source_asns(whole=kind == "end"),
            dropped_share=self.paths.dropped_share,
        )


def _rate_of(streams: Streams) -> Traffic:
    """They all have one source."""
    return as_traffic(streams.rates.packets.sum(), streams.rates.bits.sum(), 1)
