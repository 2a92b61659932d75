"""An event as it is read from the topic, with all that an action uses parsed and checked."""

import hashlib
from dataclasses import dataclass, replace
from datetime import datetime

import msgspec

from ctd_worker.config.respond import Threshold
from ctd_worker.detect.events import Direction, Event, Traffic, Vector, format_time
from ctd_worker.kafka.actions.records import Ban, Deed
from ctd_worker.report.peaks import highest
from ctd_worker.respond.networks import Prefix, is_host, name_of, parse_prefix

STAND_IN_MARK = "!"
"""Begins the digest of a notice that stands for no event."""
_DIGEST_LENGTH = 12
_NO_TRAFFIC = Traffic(0, 0, 0)


@dataclass(frozen=True, slots=True)
class Notice:
    """Times are epoch seconds."""

    event: Event
    raw: bytes
    local: Prefix
    """Our side: the victim, or the host that sends an outgoing attack. Every limit applies to it."""
    remote: Prefix | None
    """The victim of an outgoing attack."""
    incident: str
    """A digest of the event's id and victim, and so safe to print."""
    time: float
    published: float
    """When it was written to the topic."""
    partition: int
    offset: int
    peak: Traffic
    was_certain: bool
    """This and `peak` are of the event alone, until `after` adds those before it."""
    stands_for: Ban | Deed | None = None
    """The record of the actions topic that it is made from. Its event is then a blank."""

    @property
    def ends(self) -> bool:
        return self.event.event == "end"

    @property
    def dated(self) -> float:
        """The time from which its age counts. A fast exporter clock cannot keep it young."""
        return min(self.time, self.published)

    def after(self, earlier: "Notice | None") -> "Notice":
        """With all that is known from the earlier events of its incident."""
        if earlier is None:
            return self
        peak, was_certain = highest(self.peak, earlier.peak), self.was_certain or earlier.was_certain
        return replace(self, peak=peak, was_certain=was_certain)

    def has_passed(self, threshold: Threshold) -> bool:
        """By its peak, because a blackhole or a diversion hides the rate that called for it."""
        rates = {"pps": self.peak.packets_per_second, "bps": self.peak.bits_per_second}
        return any(rates[unit] > limit for unit, limit in threshold)

    def __str__(self) -> str:
        if self.stands_for is None:
            return f"the {self.event.event} for {name_of(self.local)}"
        what = "the operator's ban" if isinstance(self.stands_for, Ban) else "the route"
        return f"{'the end of ' * self.ends}{what} for {name_of(self.local)}"


def parse_notice(raw: bytes, published: float, partition: int, offset: int) -> Notice:
    """Raises ValueError for a message that is not a sound event."""
    try:
        event = msgspec.json.decode(raw.decode(), type=Event)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    local, remote = sides_of(event)
    time = seconds_of(event.time)
    seconds_of(event.began)
    if min(event.traffic.packets_per_second, event.traffic.bits_per_second) < 0:
        raise ValueError("its traffic is negative")
    return Notice(
        # The list of attackers is most of an event's size, and only `raw` passes it on.
        msgspec.structs.replace(event, attackers=event.attackers[:1] if remote else []),
        raw,
        local,
        remote,
        _digest(f"{local} {remote} {event.id}" if remote else f"{local} {event.id}"),
        time,
        published,
        partition,
        offset,
        event.summary.peak if event.summary else event.traffic,
        was_certain=not event.doubtful,
    )


def stand_in(record: Ban | Deed, key: str, *, ends: bool, direction: Direction = "incoming") -> Notice:
    """Lets a record take the way of an event. Those of one `key` are one incident."""
    time = record.time.timestamp()
    blank = Event(
        id=key,
        event="end" if ends else "start",
        time=format_time(time),
        victim=record.victim,
        began=format_time(time),
        rule="packets",
        traffic=_NO_TRAFFIC,
        usual=_NO_TRAFFIC,
        unexplained=0,
        vector=Vector("unknown"),
        spoofed=False,
        resembles=None,
        source_prefixes=[],
        summary=None,
        attacker_count=0,
        attackers=[],
        direction=direction,
    )
    incident = (STAND_IN_MARK + _digest(key))[:_DIGEST_LENGTH]
    raw = msgspec.json.encode(record)
    return Notice(blank, raw, record.prefix, None, incident, time, time, 0, 0, _NO_TRAFFIC, True, record)


def sides_of(event: Event) -> tuple[Prefix, Prefix | None]:
    """`Notice.local` and `Notice.remote`. Raises ValueError."""
    victim = parse_prefix(event.victim)
    if event.direction == "incoming":
        return victim, None
    host = parse_prefix(event.attackers[0]) if event.attackers else None
    if host is None or not is_host(host) or host.version != victim.version:
        raise ValueError("it is outgoing, and names no local host among its attackers")
    return host, victim


def seconds_of(time: str) -> float:
    """An event's time as epoch seconds. Raises ValueError."""
    moment = datetime.fromisoformat(time)
    if moment.tzinfo is None:
        raise ValueError("its time has no zone")
    return moment.timestamp()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]
