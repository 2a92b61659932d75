"""The records of the actions topic, as JSON. Fields may be added, but none is ever renamed or removed."""

from datetime import UTC, datetime
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from ctd_worker.detect.events import Event, Filter, Traffic

Moment = Annotated[datetime, Meta(tz=True)]
DeedAction = Literal["announce", "withdraw", "ban", "unban", "refusal"]
Measure = Literal["discard", "rate_limit", "blackhole", "divert", "exec"]
_EARLIEST, _LATEST = datetime(1970, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)
"""Between these, a time can be shown in every zone."""


class _ActionRecord(Struct, frozen=True, kw_only=True, tag_field="record"):
    time: Moment
    victim: str
    """An address or a prefix. Of an outgoing attack, it is the local host."""
    restated: bool = False
    """A repeat, which says that this still holds. A history leaves it out."""

    def __post_init__(self) -> None:
        # Python takes any text after a percent sign for an IPv6 zone, and prints it back.
        if "%" in self.victim:
            raise ValueError("its victim is not an address or a prefix")
        ip_network(self.victim)
        for moment in (self.time, getattr(self, "until", None)):
            if moment and not _EARLIEST <= moment <= _LATEST:
                raise ValueError(f"{moment} is out of range")

    @property
    def prefix(self) -> IPv4Network | IPv6Network:
        return ip_network(self.victim)


class _Signed(_ActionRecord, frozen=True, kw_only=True):
    """What all of an operator's commands have. `who` and `why` are free text."""

    id: str
    number: int
    """Above that of every earlier command. It orders them, as operators' clocks may differ."""
    who: str
    why: str
    cancels: tuple[str, ...] = ()
    """The ids of the commands that it undoes or replaces."""


class Release(_Signed, frozen=True, kw_only=True, tag="release"):
    """Keeps the victim's routes and bans away."""

    until: Moment


class FalseAlarm(_Signed, frozen=True, kw_only=True, tag="false_alarm"):
    """The incident was wanted traffic. This holds until it is undone."""

    event: Event
    """The incident's latest event that has filters. Its victim may be a carpet that holds ours."""
    peak: Traffic
    """The most of each rate in any of the incident's events."""


class Ban(_Signed, frozen=True, kw_only=True, tag="ban"):
    until: Moment
    blackhole: bool = True
    """If false, or if no blackhole can be announced, the filters are discarded instead."""
    insists: bool = False
    """The operator asked for a blackhole in so many words, which overrules a policy's `never`."""
    events: tuple[Event, ...] = ()
    """The latest of each incident that was open. They hold the filters, and no attacker but a local one."""

    @property
    def filters(self) -> list[Filter]:
        return [packets for event in self.events for packets in event.filters]


class Undo(_Signed, frozen=True, kw_only=True, tag="undo"):
    """It does nothing but cancel."""


class Deed(_ActionRecord, frozen=True, kw_only=True, tag="deed"):
    """Something that `respond` did or refused. A route that serves several incidents has a deed for each.

    A restated deed keeps the `time` of the first. `cause` and `route` hold no customer's name.
    """

    action: DeedAction
    responder: str
    """The --group of the `respond` that did it."""
    cause: str
    incident: str | None = None
    """The `id` of the incident's events."""
    command: str | None = None
    """The `id` of the `Ban` that called for it."""
    measure: Measure | None = None
    """None only in a refusal."""
    route: str = ""
    """In words, such as `discard UDP from port 123 to 203.0.113.10`."""
    match: str = ""
    """What tells it from all others: a route's match in ExaBGP's syntax, or a script's arguments."""
    until: Moment | None = None
    """When it will be taken away. None while that depends on the end of the incident."""

    @property
    def stands(self) -> bool:
        return self.action in ("announce", "ban")

    @property
    def subject(self) -> tuple[str | None, ...]:
        """The same for an announcement and its withdrawal, and for a ban and its unban."""
        what = self.match if self.measure else self.cause
        return self.responder, self.measure, what, self.incident, self.command


Override = Release | FalseAlarm | Ban
"""A command that can be in force."""
OperatorCommand = Override | Undo
Action = OperatorCommand | Deed

_DECODER: msgspec.json.Decoder[Action] = msgspec.json.Decoder(Action)


def parse_action(raw: bytes) -> Action:
    """Raises ValueError for a message that is not a sound record."""
    try:
        return _DECODER.decode(raw)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def moment_at(seconds: float) -> datetime:
    """Epoch seconds as a record holds them."""
    return datetime.fromtimestamp(round(seconds, 3), UTC)
