"""Checks an operator's command, and makes its record. Times are epoch seconds."""

import uuid
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
from confluent_kafka import KafkaException

from ctd_worker.config.model import Config
from ctd_worker.detect.events import Event
from ctd_worker.errors import UserError
from ctd_worker.kafka.actions.ledger import Ledger
from ctd_worker.kafka.actions.records import (
    Ban,
    Deed,
    FalseAlarm,
    OperatorCommand,
    Override,
    Release,
    Undo,
    moment_at,
)
from ctd_worker.kafka.actions.topic import ActionTopic
from ctd_worker.kafka.cluster.failures import describe
from ctd_worker.kafka.cluster.topics import require_topic
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.networks import Prefix, ProtectedNetworks, holds, is_host, name_of, shared
from ctd_worker.respond.notices import Notice

MARKABLE_DAYS = 7
"""An incident can be marked as a false alarm for this long after its last event."""
_WIDEST_UNASKED = {4: 16, 6: 32}
"""Without --protect, a shorter prefix than this is taken for a slip."""
_POLL = 0.2
_Kind = TypeVar("_Kind", bound=Override)


@dataclass(frozen=True, slots=True)
class Order:
    """What every command says."""

    victim: Prefix
    who: str
    why: str


@dataclass(slots=True)
class _Account:
    """What the topic has of one incident."""

    latest: Notice
    """It knows the incident's peak."""
    telling: Notice
    """The latest event that has filters, or else the first."""


class CommandDesk:
    """Every method may raise UserError. Only `submit` changes anything."""

    def __init__(self, config: Config, now: float) -> None:
        self._config = config
        self._now = now
        self._protected = ProtectedNetworks(config.respond.protect, config.respond.ignore)
        self._topic = ActionTopic(config.kafka)
        self._topic.prepare_to_write()
        if not self._topic.partitions():
            # A command under a mistyped name would be taken, and nobody would obey it.
            require_topic(self._topic.admin, config.kafka.output_topic)
        self._ledger: Ledger = self._topic.ledger(now)

    def release(self, order: Order, seconds: float) -> Release:
        self._require_ours(order.victim)
        self._require_no_slip(order.victim)
        replaced = self._in_force(Release, order.victim)
        return Release(**self._signed(order, replaced), until=moment_at(self._now + seconds))

    def false_alarm(self, order: Order, incident_id: str | None) -> FalseAlarm:
        self._require_ours(order.victim)
        account = self._account_to_mark(order.victim, incident_id)
        event = msgspec.json.decode(account.telling.raw, type=Event)
        marks = [each for each in self._in_force(FalseAlarm, order.victim) if each.event.id == event.id]
        bans = [each for each in self.near(order.victim) if isinstance(each, Ban)]
        replaced: list[Override] = [*marks, *(ban for ban in bans if holds(order.victim, ban.prefix))]
        return FalseAlarm(**self._signed(order, replaced), event=event, peak=account.latest.peak)

    def ban(self, order: Order, seconds: float, blackhole: bool | None) -> Ban:
        """With `blackhole` None, a host is blackholed, unless it only attacks others."""
        victim, name = order.victim, name_of(order.victim)
        if self._protected.networks and not any(holds(each, victim) for each in self._protected.networks):
            raise UserError(f"{name} is not inside --protect")
        if self._protected.ignores(victim):
            raise UserError(f"{name} is inside --ignore")
        if blackhole and not is_host(victim):
            raise UserError(f"only a single host is blackholed; give --filters to ban {name}")
        still_open = self._open(self._accounts(victim, self._config.respond.max_age))
        insists = bool(blackhole)
        events = tuple(each.latest.event for each in still_open if each.latest.event.filters)
        if blackhole is None:
            # A blackhole drops what goes to a host, and would not stop what it sends.
            blackhole = is_host(victim) and {event.direction for event in events} != {"outgoing"}
        if not blackhole and not events:
            hint = (
                "leave --filters out to blackhole it" if is_host(victim) else "a prefix is never blackholed"
            )
            raise UserError(f"{name} has no open incident with filters; {hint}")
        signed = self._signed(order, self._in_force(Ban, victim))
        until = moment_at(self._now + seconds)
        return Ban(**signed, until=until, blackhole=blackhole, insists=insists, events=events)

    def undo(self, order: Order, *kinds: type[Override]) -> Undo:
        """Of the victim's commands of the first of these kinds that it has."""
        for kind in kinds:
            if commands := self._in_force(kind, order.victim):
                return Undo(**self._signed(order, commands))
        others = sorted({each.victim for each in self.near(order.victim) if isinstance(each, kinds)})
        hint = (
            f"one holds for {', '.join(others[:5])}" if others else "`ctd-worker status` lists those that are"
        )
        raise UserError(f"no such command is in force for {name_of(order.victim)}; {hint}")

    def submit(self, command: OperatorCommand) -> None:
        self._topic.create()
        # Retention takes the oldest first, and must never leave a command without the undo that ended it.
        self._topic.write([*self._ledger.restatements(self._now), command])

    def near(self, victim: Prefix) -> list[Override]:
        """The commands that were in force for any of its addresses, before this one."""
        return [each for each in self._ledger.in_force(self._now) if shared(each.prefix, victim)]

    def routes_near(self, victim: Prefix) -> list[Deed]:
        """The routes and bans that stood for any of its addresses."""
        return [deed for deed in self._ledger.standing(self._now) if shared(deed.prefix, victim)]

    def _in_force(self, kind: type[_Kind], victim: Prefix) -> list[_Kind]:
        return [each for each in self.near(victim) if isinstance(each, kind) and each.prefix == victim]

    def _signed(self, order: Order, cancelled: Iterable[Override]) -> dict[str, Any]:
        return {
            "id": uuid.uuid4().hex,
            "number": self._ledger.last_number + 1,
            "time": moment_at(self._now),
            "victim": name_of(order.victim),
            "who": order.who,
            "why": order.why,
            "cancels": tuple(command.id for command in cancelled),
        }

    def _require_ours(self, victim: Prefix) -> None:
        """A carpet may reach beyond what is protected, and must still be released by its name."""
        if self._protected.networks and not any(shared(each, victim) for each in self._protected.networks):
            raise UserError(f"{name_of(victim)} is outside --protect")

    def _require_no_slip(self, victim: Prefix) -> None:
        """A wrong length would take every customer's protection away."""
        name, networks = name_of(victim), self._protected.networks
        if networks:
            is_plain = any(holds(each, victim) for each in networks)
            problem = f"{name} is not wholly inside --protect"
        else:
            is_plain = victim.prefixlen >= _WIDEST_UNASKED[victim.version]
            problem = f"{name} is very wide"
        if not is_plain and not self._accounts(victim, MARKABLE_DAYS * 86_400):
            raise UserError(f"{problem}, and no incident is as wide; if it is meant, add --protect {name}")

    def _account_to_mark(self, victim: Prefix, incident_id: str | None) -> _Account:
        accounts = self._accounts(victim, MARKABLE_DAYS * 86_400)
        if incident_id:
            accounts = [each for each in accounts if each.latest.event.id == incident_id]
        if not accounts:
            named = f" {incident_id}" if incident_id else ""
            raise UserError(
                f"{name_of(victim)} has had no incident{named} in the last {MARKABLE_DAYS} days; "
                "give --for to keep its routes away for a time"
            )
        candidates = self._open(accounts) or accounts[-1:]
        candidates = [each for each in candidates if each.latest.local == victim] or candidates
        if len(candidates) > 1:
            named = ", ".join(
                f"{each.latest.event.id} ({each.latest.event.direction})" for each in candidates
            )
            raise UserError(f"{name_of(victim)} has several open incidents; give --incident one of {named}")
        return candidates[0]

    def _open(self, accounts: Sequence[_Account]) -> list[_Account]:
        """Of one victim's, only the last counts: an earlier one has lost its end.

        Age goes by Kafka's timestamps, since an operator is needed most when the worker or a clock is behind.
        """
        last = {(each.latest.local, each.latest.remote): each for each in accounts}
        is_stale = self._config.respond.is_stale
        unended = (each for each in last.values() if not each.latest.ends)
        return [each for each in unended if not is_stale(each.latest.published, self._now)]

    def _accounts(self, victim: Prefix, seconds: float) -> list[_Account]:
        """The incidents of the victim, or of a carpet that holds it, with the latest last. 0 reads all."""
        accounts: dict[str, _Account] = {}
        try:
            with closing(EventFeed(self._config.kafka, RespondMetrics())) as feed:
                feed.begin(feed.offsets_since(self._now - seconds if seconds else 0))
                while not feed.caught_up:
                    for notice in (each for each in feed.read(_POLL) if holds(each.local, victim)):
                        account = accounts.setdefault(notice.incident, _Account(notice, notice))
                        account.latest = notice.after(account.latest)
                        account.telling = notice if notice.event.filters else account.telling
                    if not feed.broker_up:
                        raise KafkaException("Kafka does not answer")
        except KafkaException as error:
            raise UserError(f"cannot read {self._config.kafka.output_topic}: {describe(error)}") from None
        return sorted(accounts.values(), key=lambda account: account.latest.published)
