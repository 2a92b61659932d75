"""The state of ExaBGP's BGP sessions, read from its answer to `show neighbor extensive`.

Asking works with any `api` block, and also after a restart of `respond`. ExaBGP's own reports of changes need
a setting, and do not tell a new process of the sessions that are already up.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from ctd_worker.logs import log
from ctd_worker.respond.metrics import RespondMetrics

LIST_NEIGHBORS = "show neighbor extensive"
FLOW_FAMILIES = frozenset({"ipv4 flow", "ipv6 flow"})
UNICAST_FAMILIES = frozenset({"ipv4 unicast", "ipv6 unicast"})
_HEADING = re.compile(r"Neighbor (\S+)")
_ESTABLISHED = re.compile(r"state +ESTABLISHED")
_FAMILY = re.compile(r"(?P<name>ipv[46] (?:flow|unicast)): +enabled +(?P<remote>\S+).*")


@dataclass(slots=True)
class Neighbor:
    address: str
    up: bool = False
    offered: set[str] = field(default_factory=set)
    """The families of its block in ExaBGP's configuration."""
    agreed: set[str] = field(default_factory=set)
    """Those that the router has accepted for the session."""


class Neighbors:
    def __init__(self, metrics: RespondMetrics) -> None:
        self._gauge = metrics.neighbor_up
        self._listed: list[Neighbor] = []
        self._up: dict[str, bool] = {}
        self._strangers: set[str] = set()
        """The neighbors that ExaBGP does not give our routes to, as their `api` does not name our process."""

    @property
    def are_known(self) -> bool:
        return bool(self._listed)

    @property
    def open_families(self) -> set[str]:
        """The families in which a route of ours now reaches at least one router."""
        ours = (each for each in self._listed if each.up and each.address not in self._strangers)
        return {family for each in ours for family in each.agreed}

    def take_listing(self, lines: Iterable[str]) -> None:
        self._listed = _parse(lines)
        down = {each.address for each in self._listed if not each.up}
        states = {each.address: each.address not in down for each in self._listed}
        for address in self._up.keys() - states.keys():
            self._gauge.remove(address)
        for address, up in states.items():
            self._gauge.labels(address).set(up)
            if up and not self._up.get(address):
                log.info("the BGP session with %s is up", address)
            elif not up and self._up.get(address, True):
                log.warning("the BGP session with %s is down, so that router has none of our rules", address)
        self._up = states

    def take_holders(self, holders: Mapping[str, Collection[str]]) -> None:
        """For each family in which we have routes, `holders` has the neighbors that ExaBGP holds any for."""
        for neighbor in self._listed:
            if any(neighbor.address in each for each in holders.values()):
                self._strangers.discard(neighbor.address)
            elif neighbor.offered & holders.keys():
                self._strangers.add(neighbor.address)


def _parse(lines: Iterable[str]) -> list[Neighbor]:
    neighbors: list[Neighbor] = []
    for line in lines:
        if heading := _HEADING.fullmatch(line):
            neighbors.append(Neighbor(heading[1]))
        elif neighbors and _ESTABLISHED.fullmatch(line):
            neighbors[-1].up = True
        elif neighbors and (family := _FAMILY.fullmatch(line)):
            neighbors[-1].offered.add(family["name"])
            if family["remote"] == "enabled":
                neighbors[-1].agreed.add(family["name"])
    return neighbors
