"""The conversation with ExaBGP: commands, their replies, and audits of the routes that it holds.

ExaBGP keeps a process's routes when that process dies, and answers `done` to a route that no neighbor can
take. Only its list of routes shows either, so that list is compared with ours at intervals.
"""

import re
import time
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from ctd_worker.logs import Throttle, log
from ctd_worker.respond.bgp.pipes import Pipes
from ctd_worker.respond.bgp.routes import MARK, BgpRoute
from ctd_worker.respond.metrics import RespondMetrics

AUDIT_INTERVAL = 30.0
REPLY_TIMEOUT = 10.0
_LIST_ROUTES = "show adj-rib out extensive"
_LISTED = re.compile(
    r"neighbor .* ipv[46] (?:flow flow (?P<flow>.+?)|unicast (?P<host>\S+ next-hop \S+).*?)"
    rf"(?: extended-community \S+)? large-community {MARK}(?P<tag>\d+)\b"
)


@dataclass(slots=True)
class Audit:
    expected: set[BgpRoute]
    """What had been announced when the list was asked for."""
    listed: dict[int, str] = field(default_factory=dict)
    """Our routes by their tags, in ExaBGP's words."""


class ExaBgp:
    """No method waits. ExaBGP answers its commands in order, each with `done` or `error`."""

    def __init__(
        self, pipes: Pipes, metrics: RespondMetrics, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.answers = True
        self._pipes = pipes
        self._metrics = metrics
        self._clock = clock
        self._throttle = Throttle()
        self._unanswered: deque[str] = deque()
        self._waiting_since = 0.0
        self._audit: Audit | None = None
        self._next_audit = 0.0

    @property
    def gone(self) -> bool:
        return self._pipes.closed

    @property
    def idle(self) -> bool:
        return not self._unanswered

    def send(self, command: str) -> None:
        if self.idle:
            self._waiting_since = self._clock()
        if command != _LIST_ROUTES:
            log.info("%s", command)
        self._unanswered.append(command)
        self._pipes.write(command)

    def turn(self, announced: Collection[BgpRoute] | None) -> None:
        """Read the replies, and audit when it is time. `announced` is None until the routes are known."""
        for line in self._pipes.read():
            if line in ("done", "error") and self._unanswered:
                self._take_reply(line, announced or ())
            elif self._audit and (listed := _LISTED.match(line)):
                self._audit.listed[int(listed["tag"])] = _route_text(listed)
        if not self.idle and self._clock() - self._waiting_since > REPLY_TIMEOUT:
            self._give_up_waiting()
        if announced is not None and self._audit is None and self._clock() >= self._next_audit:
            self._audit, self._next_audit = Audit(set(announced)), self._clock() + AUDIT_INTERVAL
            self.send(_LIST_ROUTES)

    def _take_reply(self, reply: str, announced: Collection[BgpRoute]) -> None:
        command = self._unanswered.popleft()
        self.answers, self._waiting_since = True, self._clock()
        self._metrics.replies.labels(reply).inc()
        if reply == "error":
            log.warning("ExaBGP refused the command `%s`; its own log says why", command)
        if command == _LIST_ROUTES:
            audit, self._audit = self._audit, None
            if audit and reply == "done":
                self._mend(audit, announced)

    def _mend(self, audit: Audit, announced: Collection[BgpRoute]) -> None:
        ours = {route.tag for route in (*announced, *audit.expected)}
        for tag, text in audit.listed.items():
            if tag not in ours:
                self.send(f"withdraw {text}")
        missing = [route for route in announced if route in audit.expected and route.tag not in audit.listed]
        self._metrics.missing.set(len(missing))
        if missing and self._throttle.allows("missing"):
            log.warning(
                "ExaBGP holds %d of our rules for no neighbor; check each neighbor's `family` and `api`",
                len(missing),
            )
        for route in missing:
            self.send(f"announce {route}")

    def _give_up_waiting(self) -> None:
        log.warning("ExaBGP has not answered for %gs; exabgp.api.ack must be true", REPLY_TIMEOUT)
        self._metrics.replies.labels("none").inc(len(self._unanswered))
        self._unanswered.clear()
        self.answers, self._audit = False, None


def _route_text(listed: re.Match[str]) -> str:
    """A listed route as ExaBGP reads it back, which is not quite how it prints a protocol without a name."""
    if listed["host"]:
        return f"route {listed['host']}"
    return "flow route " + re.sub(r"unknown protocol type ", "", listed["flow"])
