"""All that bears on an action besides the events. They change while `respond` runs."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ctd_worker.kafka.actions.records import Deed
from ctd_worker.respond.notices import Notice, stand_in
from ctd_worker.respond.overrides import Overrides
from ctd_worker.respond.scope import Scope


@dataclass(slots=True)
class Conditions:
    scope: Scope
    overrides: Overrides = field(default_factory=Overrides)
    reroutings: dict[str, Notice] = field(default_factory=dict)
    """The last day's blackholes and diversions, by any `respond`. The notice of one that is over `ends`."""
    is_known: bool = True
    """False while the actions topic cannot be read, so that commands and reroutings may be missing."""


def reroutings_in(deeds: Iterable[Deed]) -> dict[str, Notice]:
    """By digest: one for each victim and measure, however many routes and copies of `respond` serve it."""
    rerouted = (deed for deed in deeds if deed.measure in ("blackhole", "divert"))
    last = sorted(rerouted, key=lambda deed: (deed.stands, deed.time))
    by_key = {f"{deed.measure} {deed.prefix}": deed for deed in last}
    notices = (stand_in(deed, key, ends=not deed.stands) for key, deed in by_key.items())
    return {notice.incident: notice for notice in notices}
