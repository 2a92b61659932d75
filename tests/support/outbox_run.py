"""An outbox and its courier, with no threads. One injected clock gives all times."""

import math
from concurrent.futures import Future
from types import SimpleNamespace

from ctd_worker.config.respond import RespondSettings
from ctd_worker.respond.hooks.bookmark import Progress
from ctd_worker.respond.hooks.courier import Courier
from ctd_worker.respond.hooks.hook import Doubts
from ctd_worker.respond.hooks.outbox import Outbox
from ctd_worker.respond.metrics import RespondMetrics
from tests.support.responding import VICTIM, notice

OTHER = "203.0.113.11"
MAX_AGE = 1000


class Run:
    """One life of `respond`. `trouble(delivery)` gives an attempt's error, or "hang"."""

    def __init__(
        self, *, every_event=True, bans=False, chat=False, doubts=Doubts.ALL, after=None, saved=None, now=0.0
    ):
        """It follows the run `after`, from that run's last progress or else from `saved`."""
        self.now, self.delivered, self.attempts, self.summaries = now, [], [], []
        self.trouble = lambda delivery: None
        self.topic = list(after.topic) if after else []
        self.metrics = RespondMetrics()
        hook = SimpleNamespace(
            name="hook",
            every_event=every_event and not (bans or chat),
            bans=bans,
            covers=lambda _: True,
            doubts=Doubts.DAILY if chat else doubts,
        )
        self.courier = Courier("hook", self._launch, 10, self.metrics, self._launch_summary if chat else None)
        start = {0: saved or (after.progress if after else Progress(0))}
        settings = RespondSettings(max_age=MAX_AGE)
        self._outbox = Outbox(hook, self.courier, settings, start, {0: len(self.topic)}, lambda: self.now)
        for each in self.topic:
            self._outbox.take(each, self.now)

    @property
    def progress(self):
        return self._outbox.progress({0: len(self.topic)})[0]

    def publish(self, *kinds, victim=VICTIM, age=0, id="first", wait=2, **fields):
        for kind in kinds:
            self.topic.append(
                notice(
                    kind,
                    victim,
                    at=self.now - age,
                    published=self.now,
                    offset=len(self.topic),
                    id=id,
                    **fields,
                )
            )
            self._outbox.take(self.topic[-1], self.now)
        return self.wait(wait)

    def wait(self, seconds, most_attempts=math.inf):
        """Returns what was delivered meanwhile."""
        before = len(self.delivered)
        for _ in range(round(seconds * 4)):
            self._outbox.turn(self.now, most_attempts)
            self.now += 0.25
        return self.delivered[before:]

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"ctd_respond_{name}", {"hook": "hook", **labels})

    def _launch_summary(self, deliveries):
        self.summaries.append(len(deliveries))
        return self._launch(deliveries[0], "summary")

    def _launch(self, delivery, name=None):
        self.attempts.append(self.now)
        outcome, trouble = Future(), self.trouble(delivery)
        if trouble is None:
            self.delivered.append(name or ("expiry" if delivery.expired else delivery.notice.event.event))
            outcome.set_result(None)
        elif trouble != "hang":
            outcome.set_exception(trouble)
        return outcome
