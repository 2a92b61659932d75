"""The Prometheus metrics of `respond`."""

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector

from ctd_worker.bound_watch import BoundWatch
from ctd_worker.bounds import Bound

ACTIONS = ("discard", "rate_limit", "blackhole", "divert")
REFUSALS = (
    "outside_protect",
    "ignored",
    "too_wide",
    "no_filter",
    "not_safe",
    "doubtful",
    "routers_lack",
    "bad_filter",
    "too_many",
    "narrowed",
    "no_blackhole",
)
DELIVERY_OUTCOMES = ("delivered", "failed", "too_old", "refused", "replaced", "spared")


class RespondMetrics:
    """Every series of a fixed label starts at zero, so that `increase` sees its first count."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        counter, gauge = self._counter, self._gauge

        self.ready = gauge("ready", "1 while /readyz answers 200.")
        self.config_error = gauge("config_error", "1 while changed settings cannot be used.")
        self.bounds = BoundWatch(self.registry, [Bound.UNRECORDED_ACTIONS])
        self.events = counter("events", "Events read since the start, without the topic's history.")
        self.skipped = counter("skipped_messages", "Messages that are not events, without the history.")

        self.deliveries = counter("deliveries", "Deliveries by what became of them.", "hook", "outcome")
        self.waiting = gauge("waiting_deliveries", "Events that a hook has yet to take.", "hook")
        self.longest_wait = gauge("longest_wait_seconds", "How long the oldest of those has waited.", "hook")
        self.unsaved_seconds = gauge("unsaved_seconds", "How long saving a position has failed.", "hook")
        self.unsaved_incidents = gauge("unsaved_incidents", "Open incidents too many to be saved.", "hook")

        self.rules = gauge("rules", "Rules that are announced to a router.", "action")
        self.blackholed = gauge("blackholed", "1 while a host is blackholed.", "victim", "customer")
        self.dropped_share = gauge(
            "dropped_ratio", "The latest event's `dropped_share`, while a rule stands.", "victim", "customer"
        )
        self.capped = gauge("capped_rules", "Rules that are left out because of --max-rules.")
        self.missing = gauge("missing_rules", "Rules that were given to ExaBGP and reach no router.")
        self.neighbor_up = gauge("neighbor_up", "1 while the BGP session is established.", "neighbor")
        self.refusals = counter("refusals", "Incidents that did not get every rule, by cause.", "reason")
        self.replies = counter("exabgp_replies", "Commands to ExaBGP, by its reply.", "reply")
        for action in ACTIONS:
            self.rules.labels(action)
        for reason in REFUSALS:
            self.refusals.labels(reason)
        for reply in ("done", "error", "none"):
            self.replies.labels(reply)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"ctd_respond_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"ctd_respond_{name}", meaning, labels, registry=self.registry)
