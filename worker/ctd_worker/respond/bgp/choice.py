"""From the routes that incidents and bans need to those that are announced."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from ctd_worker.kafka.actions.records import FalseAlarm, Release
from ctd_worker.logs import log
from ctd_worker.respond.bgp.routes import BgpRoute
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.networks import shared, without
from ctd_worker.respond.notices import Notice

_STRONGER = ("discard", "blackhole")
"""Each takes the place of the other action that can have the same match."""


@dataclass(frozen=True, slots=True, eq=False)
class Need:
    """One route, for one incident or ban. Times are epoch seconds."""

    route: BgpRoute
    notice: Notice
    cause: str
    rank: int
    """Its place among the routes of its incident."""
    since: float
    held_until: float | None = None
    """Set if only its hold keeps it."""


@dataclass(frozen=True, slots=True)
class Choice:
    routes: list[BgpRoute] = field(default_factory=list)
    met: list[Need] = field(default_factory=list)
    left_out: list[Need] = field(default_factory=list)
    """By the cap."""


def needs_of(need: Need, sparing: Sequence[Release | FalseAlarm]) -> Iterator[Need]:
    """What is left of a need, once these commands have spared their addresses."""
    route = need.route
    if not sparing:
        yield need
    elif attacked := shared(route.local, need.notice.local):
        rest = without(attacked, [command.prefix for command in sparing])
        if route.is_flowspec:
            # Should the cap be reached, the fewest addresses go without.
            for place, part in enumerate(sorted(rest, key=lambda part: part.prefixlen)):
                yield replace(need, route=route.narrowed(part), rank=need.rank + place)
        elif rest:
            # Other networks would not accept the pieces of a diversion.
            yield need


class RouteChooser:
    def __init__(self, metrics: RespondMetrics) -> None:
        self._metrics = metrics
        self._capped = 0

    def choose(self, needs: Iterable[Need], max_rules: int) -> Choice:
        """At most `max_rules` routes, with no match twice.

        An operator's go first, and held ones last. Each incident gets its first before any gets its second.
        """
        ranked = sorted(
            needs, key=lambda n: (n.notice.stands_for is None, n.held_until is not None, n.rank, n.since)
        )
        chosen: dict[str, BgpRoute] = {}
        for need in ranked:
            taken = chosen.setdefault(need.route.match, need.route)
            if need.route.action in _STRONGER and taken.action not in _STRONGER:
                chosen[need.route.match] = need.route
        self._report_cap(max(0, len(chosen) - max_rules), max_rules)
        actions = {match: chosen[match].action for match in list(chosen)[:max_rules]}
        return Choice(
            [chosen[match] for match in actions],
            [need for need in ranked if actions.get(need.route.match) == need.route.action],
            [need for need in ranked if need.route.match not in actions],
        )

    def _report_cap(self, capped: int, max_rules: int) -> None:
        if capped and capped != self._capped:
            log.warning("the cap of --max-rules %d is reached; left out: %d", max_rules, capped)
        self._capped = capped
        self._metrics.capped.set(capped)
