"""The gauges of the routes that reach a router."""

from collections.abc import Collection, Iterable, Mapping

from prometheus_client import Gauge

from ctd_worker.logs import printable
from ctd_worker.respond.bgp.choice import Need
from ctd_worker.respond.bgp.routes import BgpRoute
from ctd_worker.respond.metrics import ACTIONS, RespondMetrics
from ctd_worker.respond.networks import name_of
from ctd_worker.respond.scope import Scope

_CUSTOMERS_NAMED = 3


class RouteGauges:
    """A victim has series only while it has a route, so --max-rules bounds their number."""

    def __init__(self, metrics: RespondMetrics) -> None:
        self._metrics = metrics
        self._shown: dict[Gauge, Mapping[tuple[str, str], float]] = {}
        # The metrics outlast a responder, whose series would otherwise stay for ever.
        metrics.blackholed.clear()
        metrics.dropped_share.clear()

    def count(self, announced: int, reaching: Collection[BgpRoute]) -> None:
        self._metrics.missing.set(announced - len(reaching))
        for action in ACTIONS:
            self._metrics.rules.labels(action).set(sum(route.action == action for route in reaching))

    def show_victims(self, needs: Iterable[Need], scope: Scope) -> None:
        blackholed, dropped = {}, {}
        for need in needs:
            notice = need.notice
            if need.route.action == "blackhole":
                blackholed[notice.local] = 1.0
            share = notice.event.dropped_share
            # The event that called for a rule cannot know what it drops. A limit may rightly drop nothing.
            is_evidence = need.held_until is None and notice.published > need.since
            if share is not None and is_evidence and need.route.action in ("discard", "blackhole"):
                dropped[notice.local] = share
        for gauge, values in ((self._metrics.blackholed, blackholed), (self._metrics.dropped_share, dropped)):
            series = {
                (name_of(local), printable(", ".join(scope.names_in(local)[:_CUSTOMERS_NAMED]))): value
                for local, value in values.items()
            }
            for labels in self._shown.get(gauge, {}).keys() - series.keys():
                gauge.remove(*labels)
            for labels, value in series.items():
                gauge.labels(*labels).set(value)
            self._shown[gauge] = series
