"""The conversation with ExaBGP: commands, their replies, and audits of the routes that it holds.

ExaBGP keeps a process's routes when that process dies, and answers `done` to a route that no neighbor can
take. Only its list of routes shows either, so that list is compared with ours at intervals.
"""

import re
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection

from ctd_worker.logs import Throttle, log
from ctd_worker.respond.bgp.neighbors import LIST_NEIGHBORS, Neighbors
from ctd_worker.respond.bgp.pipes import Pipes
from ctd_worker.respond.bgp.routes import MARK, BgpRoute
from ctd_worker.respond.metrics import RespondMetrics

AUDIT_INTERVAL = 30.0
NEIGHBOR_INTERVAL = 2.0
REPLY_TIMEOUT = 10.0
_LIST_ROUTES = "show adj-rib out extensive"
_LISTED = re.compile(
    r"neighbor (?P<neighbor>\S+) .* (?P<family>ipv[46] (?:flow|unicast))"
    r" (?:flow (?P<flow>.+?)|(?P<host>\S+ next-hop \S+).*?)"
    rf"(?: extended-community \S+)? large-community {MARK}(?P<tag>\d+)\b"
)


class ExaBgp:
    """No method waits. ExaBGP answers its commands in order, each with `done` or `error`."""

    def __init__(
        self, pipes: Pipes, metrics: RespondMetrics, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.answers = True
        self.neighbors = Neighbors(metrics)
        self._pipes = pipes
        self._metrics = metrics
        self._clock = clock
        self._throttle = Throttle()
        self._unanswered: deque[str] = deque()
        self._waiting_since = 0.0
        self._listing: list[str] = []
        """The lines since the last reply."""
        self._audited: set[BgpRoute] | None = None
        """During an audit, what had been announced when the list was asked for."""
        self._lost: set[BgpRoute] = set()
        """The routes that the last audit did not find."""
        self._next_audit = self._next_look_at_neighbors = 0.0

    @property
    def gone(self) -> bool:
        return self._pipes.closed

    @property
    def idle(self) -> bool:
        return not self._unanswered

    def reaching_a_router(self, routes: Collection[BgpRoute]) -> list[BgpRoute]:
        families = self.neighbors.open_families
        return [route for route in routes if route.family in families and route not in self._lost]

    def send(self, command: str) -> None:
        if self.idle:
            self._waiting_since = self._clock()
        if command not in (_LIST_ROUTES, LIST_NEIGHBORS):
            log.info("%s", command)
        self._unanswered.append(command)
        self._pipes.write(command)

    def turn(self, announced: Collection[BgpRoute] | None) -> None:
        """Read the replies, and ask again when it is time. `announced` is None until the routes are known."""
        for line in self._pipes.read():
            if line in ("done", "error") and self._unanswered:
                self._take_reply(line, announced)
            elif self._unanswered:
                self._listing.append(line)
        now = self._clock()
        if not self.idle and now - self._waiting_since > REPLY_TIMEOUT:
            self._give_up_waiting()
        if self.idle and now >= self._next_look_at_neighbors:
            self._next_look_at_neighbors = now + NEIGHBOR_INTERVAL
            self.send(LIST_NEIGHBORS)
        if announced is not None and self._audited is None and now >= self._next_audit:
            self._audited, self._next_audit = set(announced), now + AUDIT_INTERVAL
            self.send(_LIST_ROUTES)

    def _take_reply(self, reply: str, announced: Collection[BgpRoute] | None) -> None:
        command, listing, self._listing = self._unanswered.popleft(), self._listing, []
        self.answers, self._waiting_since = True, self._clock()
        if reply == "error" and (command != LIST_NEIGHBORS or self._throttle.allows("neighbors")):
            log.warning("ExaBGP refused the command `%s`; its own log says why", command)
        if command == LIST_NEIGHBORS and reply == "done":
            # These replies are too frequent to be counted with those to our rules.
            self.neighbors.take_listing(listing)
            return
        self._metrics.replies.labels(reply).inc()
        if command == _LIST_ROUTES:
            audited, self._audited = self._audited, None
            if audited is not None and announced is not None and reply == "done":
                self._mend(listing, audited, announced)

    def _mend(self, listing: list[str], audited: set[BgpRoute], announced: Collection[BgpRoute]) -> None:
        """Routes may have come and gone since the list was asked for, and the list may or may not show it."""
        listed: dict[int, str] = {}
        holders: defaultdict[str, set[str]] = defaultdict(set)
        for found in filter(None, map(_LISTED.match, listing)):
            listed[int(found["tag"])] = _route_text(found)
            holders[found["family"]].add(found["neighbor"])
        self.neighbors.take_holders(holders)
        ours = {route.tag for route in (*announced, *audited)}
        for tag, text in listed.items():
            if tag not in ours:
                self.send(f"withdraw {text}")
        missing = [route for route in announced if route in audited and route.tag not in listed]
        self._lost = set(missing)
        if missing and self._throttle.allows("missing"):
            log.warning(
                "ExaBGP holds %d of our rules for no neighbor; check each neighbor's `family` and `api`",
                len(missing),
            )
        for route in missing:
            self.send(f"announce {route}")

    def _give_up_waiting(self) -> None:
        if self._throttle.allows("silence"):
            log.warning("ExaBGP has not answered for %gs; exabgp.api.ack must be true", REPLY_TIMEOUT)
        self._metrics.replies.labels("none").inc(len(self._unanswered))
        self._unanswered.clear()
        self.answers, self._audited, self._listing = False, None, []


def _route_text(listed: re.Match[str]) -> str:
    """A listed route as ExaBGP reads it back, which is not quite how it prints a protocol without a name."""
    if listed["host"]:
        return f"route {listed['host']}"
    return "flow route " + re.sub(r"unknown protocol type ", "", listed["flow"])
