"""What one event, or one ban, asks of the routers."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ctd_worker.detect.events import Filter
from ctd_worker.respond.bgp.routes import BgpRoute


@dataclass(frozen=True, slots=True)
class Harm:
    """Packets that the victim may need, and the routes for just those packets that would hurt it."""

    packets: Filter
    routes: frozenset[BgpRoute]

    @property
    def actions(self) -> set[str]:
        return {route.action for route in self.routes}


@dataclass(slots=True)
class Demand:
    routes: list[BgpRoute] = field(default_factory=list)
    """The most needed first."""
    causes: dict[BgpRoute, str] = field(default_factory=dict)
    packets: dict[BgpRoute, Filter] = field(default_factory=dict)
    """What each flowspec route matches, as routers see it."""
    harms: list[Harm] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)
    """Why something gets no route: the metric's reason, and the same in words."""
    waivers: set[str] = field(default_factory=set)
    """What the settings rule out on purpose, in words. It is recorded, and is no cause for a warning."""

    @property
    def harmful(self) -> set[BgpRoute]:
        return {route for harm in self.harms for route in harm.routes}

    def add(self, routes: Iterable[BgpRoute], cause: str, packets: Filter | None = None) -> None:
        for route in routes:
            if route not in self.causes:
                self.routes.append(route)
                self.causes[route] = cause
                if packets:
                    self.packets[route] = packets
