"""Says in the log and in a metric that a bound was reached."""

from collections.abc import Iterable

from prometheus_client import CollectorRegistry, Counter

from ctd_worker.bounds import Bound, Loss
from ctd_worker.logs import Throttle, log

_SECONDS_BETWEEN_WARNINGS: dict[Loss, float] = {"verdicts": 60.0, "detail": 3600.0}


class BoundWatch:
    def __init__(self, registry: CollectorRegistry, bounds: Iterable[Bound] = Bound) -> None:
        """The series of these `bounds` start at 0, so that `increase()` sees their first count."""
        self.counter = Counter(
            "ctd_bound_reached",
            "Things for which a bound had no room, and whether that costs `verdicts` or only `detail`.",
            ("bound", "loss"),
            registry=registry,
        )
        for bound in bounds:
            self.counter.labels(bound.label, bound.loss)
        self._throttles = {loss: Throttle(seconds) for loss, seconds in _SECONDS_BETWEEN_WARNINGS.items()}

    def reached(self, bound: Bound, count: int = 1) -> None:
        """`count` things found no room. With 0, nothing happens."""
        if count > 0:
            self.counter.labels(bound.label, bound.loss).inc(count)
            if self._throttles[bound.loss].allows(bound.label):
                log.warning("%s", bound.warning)
