"""The open incidents, each with the rules and the overrides that apply to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.errors import UserError
from ctd_worker.history.archive import Archive
from ctd_worker.history.search import PastIncident, open_incidents
from ctd_worker.kafka.actions.records import Ban, Deed, Override
from ctd_worker.kafka.actions.topic import ActionTopic
from ctd_worker.logs import log
from ctd_worker.report.parties import local_address, overlap, prefix_of


@dataclass(slots=True)
class Situation:
    address: str
    """The victim, or the local host of an outgoing attack."""
    incident: PastIncident | None = None
    """None where a rule outlasts its incident, or an operator acted without one."""
    rules: list[Deed] = field(default_factory=list)
    overrides: list[Override] = field(default_factory=list)
    refusals: list[Deed] = field(default_factory=list)
    """Of the bans among those."""


def read_situations(settings: KafkaSettings, now: float) -> list[Situation]:
    """If the actions topic cannot be read, it warns and gives the incidents alone."""
    incidents = open_incidents(Archive(settings))
    try:
        ledger = ActionTopic(settings).ledger(now)
    except UserError as error:
        log.warning("rules and overrides are not shown: %s", error)
        return situations(incidents, [], [], now)
    return situations(incidents, ledger.latest_deeds(now), ledger.in_force(now), now)


def situations(
    incidents: Sequence[PastIncident], deeds: Sequence[Deed], overrides: Sequence[Override], now: float
) -> list[Situation]:
    """The heaviest attacks first, then doubts, then stale incidents, and then what has no open incident."""

    def urgency(incident: PastIncident) -> tuple[bool, bool, float, float]:
        event = incident.latest
        rates = -event.traffic.bits_per_second, -event.traffic.packets_per_second
        return incident.state(now) == "stale", event.doubtful, *rates

    by_id = {
        each.latest.id: Situation(local_address(each.latest), each) for each in sorted(incidents, key=urgency)
    }
    prefixes = [(prefix_of(situation.address), situation) for situation in by_id.values()]
    others: dict[str, Situation] = {}

    def touched_by(action: Deed | Override) -> list[Situation]:
        wanted = action.prefix
        touched = [situation for prefix, situation in prefixes if prefix and overlap(prefix, wanted)]
        return touched or [others.setdefault(action.victim, Situation(action.victim))]

    for rule in (deed for deed in deeds if deed.stands):
        own = by_id.get(rule.incident or "")
        for situation in [own] if own else touched_by(rule):
            situation.rules.append(rule)
    for override in overrides:
        for situation in touched_by(override):
            situation.overrides.append(override)
            situation.refusals += _refusals_of(override, deeds)
    return [*by_id.values(), *others.values()]


def _refusals_of(command: Override, deeds: Sequence[Deed]) -> list[Deed]:
    """Those of a ban in the last day, unless its blackhole has been announced since."""
    own = [deed for deed in deeds if deed.command == command.id] if isinstance(command, Ban) else []
    met = [deed for deed in own if deed.measure == "blackhole" and deed.stands]
    return [deed for deed in own if deed.action == "refusal" and all(deed.time >= each.time for each in met)]
