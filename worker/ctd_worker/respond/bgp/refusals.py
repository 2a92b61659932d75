"""Tells, once for each incident, why it does not get a route."""

from ctd_worker.logs import log
from ctd_worker.respond.bgp.demand import Demand
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.networks import name_of
from ctd_worker.respond.notices import Notice
from ctd_worker.respond.recorder import Recorder


class RefusalLog:
    def __init__(self, recorder: Recorder, metrics: RespondMetrics) -> None:
        self._recorder = recorder
        self._metrics = metrics

    def report(self, notice: Notice, demand: Demand, reported: set[str], now: float) -> None:
        """`reported` holds what has been told of this incident, and is added to."""
        extent = "not every rule" if demand.routes else "no rule"
        for reason, words in demand.refusals.items():
            if reason not in reported:
                reported.add(reason)
                self._metrics.refusals.labels(reason).inc()
                log.warning("%s for %s: %s", extent, name_of(notice.local), words)
                self._recorder.refuse(notice, f"{extent}: {words}", now)
        for words in demand.waivers - reported:
            reported.add(words)
            self._recorder.refuse(notice, words, now)

    def note(self, notice: Notice, cause: str, now: float) -> None:
        """Only for the record: the log and the metrics tell of it in another way."""
        self._recorder.refuse(notice, f"a rule is left out: {cause}", now)
