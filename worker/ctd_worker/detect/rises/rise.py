"""One target that stands out in one step: what a rule is given."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctd_worker.detect.arrays import Floats, group_totals, is_in, ratio, share_of, sum_by
from ctd_worker.detect.baselines.peaks import Peaks
from ctd_worker.detect.baselines.readings import Layer, is_heavy, peer_keys
from ctd_worker.detect.evidence import Evidence, KnownStreams
from ctd_worker.detect.explain.mixes import Familiarity, Gain, explain_gain
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.measure.targets import Target
from ctd_worker.detect.measure.traits import TrafficKind, kind_of
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.quantities import NO_RATE, Rate
from ctd_worker.detect.rises.trace import Trace
from ctd_worker.steps.kinds import BARE, TCP, UDP

UDP_FOR_EACH_TCP_PACKET = 4.0
"""A gain in TCP data accounts for up to this much UDP on the same service, as in HTTP/3 and BitTorrent."""
QUIET_SWING = 1.25
"""What came quietly before is no news up to this many times its peak then."""
TWO_WAY_SHARE = 0.5
"""The exporter sees both directions if this share of the hosts that receive sessions is seen to answer."""
SILENT_HOST_FLOORS = 0.1
"""A host that usually receives more session packets, and is not seen to send, answers by another path."""
VOUCHING_TCP_FLOORS = 5.0
"""A gain in TCP data of this many floors may be a flood itself, and accounts for no UDP."""


@dataclass(frozen=True, slots=True)
class KindRise:
    """One kind of traffic that the target receives in this step."""

    kind: TrafficKind
    now: Rate
    recent: Rate
    """Smoothed over about 20 seconds."""
    usual: Rate
    """The mean of about 10 minutes. Traffic that has no past is taken to be usual as it is."""
    allowed: Rate
    """The most that is no news: twice the usual at the default sensitivity, or a little more than has come
    quietly before, and what is `vouched`."""
    allowed_by_week: Rate
    """The same by earlier days alone: twice what came quietly at this time of day."""
    has_no_past: bool
    """Some of it began in the warm-up."""
    vouched: Rate = NO_RATE
    """UDP that a gain in TCP on the same service accounts for."""

    @property
    def gained(self) -> Rate:
        return self.now.above(self.allowed)


class Rise:
    """Each property is worked out when a rule first asks for it."""

    def __init__(
        self,
        evidence: Evidence,
        policy: Policy,
        number: int,
        *,
        rate_rose: bool,
        is_above_earlier_days: bool,
        usual_suspects: float | None,
    ) -> None:
        self._evidence, self._margin = evidence, policy.usual_margin
        self.target: Target = evidence.targets[number]
        self.policy = policy.of_target(self.target.network, self.target.widening)
        self.rate_rose = rate_rose
        """Its packets, bits or connections stand out from its past."""
        self.is_above_earlier_days = is_above_earlier_days
        """Its packets that need no handshake stand out from those at this time on earlier days."""
        self.usual_suspects = usual_suspects
        """The most suspect sources that its past accounts for; None unless it has clearly more now."""
        self.trace: Trace | None = None
        """Set only while `replay --explain` watches a rule."""

    def note(self, sentence: str) -> None:
        """Tell `replay --explain` why the rule raises its limit, or lets the traffic pass."""
        if self.trace:
            self.trace.notes.append(sentence)

    @property
    def step_seconds(self) -> float:
        return self._evidence.inflow.seconds

    @cached_property
    def streams(self) -> KnownStreams:
        """All that it receives in this step."""
        return self._evidence.streams_to(self._evidence.targets.hosts_of(self.target))

    @cached_property
    def kinds(self) -> list[KindRise]:
        """What it receives, by kind. Empty unless its rate stands out."""
        if not (self.rate_rose or self.is_above_earlier_days):
            return []
        view = self._evidence.what
        own = view.cells.of_target(self.target.number)
        now, early = view.cells.rates[own], view.early_share[own]
        usual = (view.past.mean[own] * view.ticks.backlog).at_least(now * early)
        # What came quietly is kept in packets. Its other units are taken to be as they are now.
        before = now * ratio(self._quiet_before(own), now.packets)
        columns = zip(
            map(kind_of, view.cells.kinds[own].tolist()),
            now.each(),
            view.past.recent[own].each(),
            usual.each(),
            (usual * self._margin).at_least(before * QUIET_SWING).each(),
            (before * (self._margin * view.ticks.backlog)).each(),
            (early > 0).tolist(),
            strict=True,
        )
        kinds = [KindRise(*fields) for fields in columns]
        return _with_vouched_udp(kinds, VOUCHING_TCP_FLOORS * self.policy.floor.packets)

    def _quiet_before(self, cells: slice) -> Floats:
        """For each of its cells, the packets a second that are like what has come before with no alarm.

        What heavy senders sent accounts only for heavy senders, and what a peer sent only for that peer.
        """
        week, view, step = self._evidence.week, self._evidence.what, self._evidence.inflow.step
        keys, streams = view.cells.keys[cells], self.streams
        places, packets = view.cells.kinds[cells].searchsorted(streams.kind.number), streams.rates.packets
        heavy_now = sum_by(places, packets * is_heavy(streams.inflow, streams.places), len(keys))
        by_heavy = np.minimum(week.on_earlier_days(keys, Layer.HEAVY_SENDERS, step), heavy_now)
        if streams.peak_as_peer.any():
            sent = group_totals(peer_keys(streams.inflow, streams.places), packets)
            like_before = packets * np.minimum(ratio(streams.peak_as_peer, sent), 1)
            by_heavy = np.maximum(by_heavy, sum_by(places, like_before, len(keys)))
        return week.on_earlier_days(keys, Layer.LIGHT_SENDERS, step) + by_heavy

    @property
    def open_attack(self) -> Peaks | None:
        """The traffic of the announced incident whose victim it is."""
        return self._evidence.open_attacks.get(self.target.network)

    @property
    def answers_are_seen(self) -> bool:
        """The exporter would show it if this host answered its sources."""
        if self._evidence.answering_share < TWO_WAY_SHARE:
            return False
        usual = sum(each.usual.packets for each in self.kinds if not each.kind.needs_no_handshake)
        return usual < SILENT_HOST_FLOORS * self.policy.floor.packets or len(self._sent) > 0

    def sent_back_to(self, streams: Streams) -> float:
        """The session packets a second that this host sends to the sources of these streams."""
        sent = self._sent
        to_them = is_in(sent.inflow.host_keys[sent.hosts], streams.source_keys) & ~sent.kind.unsolicited
        packets = sent.samples * sent.sampling * sent.scale * sent.inflow.weight[sent.places]
        return float(packets[to_them].sum()) / self.step_seconds

    @cached_property
    def _sent(self) -> Streams:
        inflow = self._evidence.inflow
        return Streams(inflow, np.flatnonzero(inflow.source_keys == inflow.host_keys[self.target.number]))

    @property
    def has_no_past(self) -> bool:
        """Some of its traffic began in the warm-up."""
        return any(each.has_no_past for each in self.kinds)

    @property
    def mix_is_known(self) -> bool:
        """What it has gained is more of its own usual traffic, or of what normal hosts here receive."""
        return self._familiarity.whole

    @property
    def sessions_are_known(self) -> bool:
        """The same, of the session packets among what it has gained."""
        return self._familiarity.sessions

    @cached_property
    def _familiarity(self) -> Familiarity:
        gains = {
            each.kind.number: Gain.of(each.now.packets, each.recent.packets, each.usual.packets)
            for each in self.kinds
        }
        if not any(gain.fitted for gain in gains.values()):
            # It stands out only for want of a past, as every busy target does in the warm-up.
            return Familiarity(whole=True, sessions=True)
        view = self._evidence.what
        remembered = view.remembered(self._evidence.targets.keys[self.target.number, None])
        # One step has too few samples to show every kind of a mix, so kinds of the latest steps count too.
        lately = zip(remembered.kinds.tolist(), remembered.recent.each(), remembered.mean.each(), strict=True)
        paused = {kind: Gain.of(0.0, recent.packets, mean.packets) for kind, recent, mean in lately}
        readings = [gains]
        if any(each.vouched.packets for each in self.kinds):
            unvouched = {
                each.kind.number: 1 - share_of(each.vouched.packets, each.now.packets) for each in self.kinds
            }
            readings.append({kind: gain.times(unvouched[kind]) for kind, gain in gains.items()})
        known, usual = view.known_mixes.columns, remembered.mix()
        verdicts = [explain_gain(known, paused | reading, usual, self.target.is_host) for reading in readings]
        return Familiarity(any(each.whole for each in verdicts), any(each.sessions for each in verdicts))


def _with_vouched_udp(kinds: list[KindRise], most_tcp: float) -> list[KindRise]:
    """Allow for the UDP that comes with a gain in TCP data on the same service."""
    tcp_data: defaultdict[tuple[int, int], float] = defaultdict(float)
    udp: defaultdict[tuple[int, int], float] = defaultdict(float)
    for each in kinds:
        kind = each.kind
        if kind.protocol == TCP and kind.in_session and kind.shape > BARE:
            highest = max(each.now.packets, each.recent.packets)
            tcp_data[kind.end, kind.service] += max(highest - each.usual.packets, 0.0)
        elif _may_come_with_tcp(kind):
            udp[kind.end, kind.service] += each.gained.packets

    def with_allowance(each: KindRise) -> KindRise:
        service = each.kind.end, each.kind.service
        if not _may_come_with_tcp(each.kind) or not 0 < tcp_data[service] < most_tcp:
            return each
        vouched = each.gained.times(
            min(share_of(UDP_FOR_EACH_TCP_PACKET * tcp_data[service], udp[service]), 1)
        )
        return replace(each, vouched=vouched, allowed=each.allowed.plus(vouched))

    return [with_allowance(each) for each in kinds]


def _may_come_with_tcp(kind: TrafficKind) -> bool:
    return kind.protocol == UDP and not kind.in_session and not kind.unsolicited
