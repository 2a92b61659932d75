"""An outbox and its courier, with no threads. One injected clock gives all times."""

import math
from concurrent.futures import Future
from types import SimpleNamespace

from ctd_worker.kafka.actions.ledger import Ledger
from ctd_worker.respond.hooks.bookmark import Progress
from ctd_worker.respond.hooks.courier import Courier
from ctd_worker.respond.hooks.gate import BanGate
from ctd_worker.respond.hooks.hook import Doubts
from ctd_worker.respond.hooks.outbox import Outbox
from ctd_worker.respond.hooks.script import Script
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.overrides import Overrides
from tests.support.responding import VICTIM, conditions_of, notice

OTHER = "203.0.113.11"
MAX_AGE = 1000


class Run:
    """One life of `respond`. `trouble(delivery)` gives an attempt's error, or "hang"."""

    def __init__(
        self, *, every_event=True, bans=False, chat=False, after=None, saved=None, now=0.0, **chosen
    ):
        """It follows the run `after`, from that run's last progress or else from `saved`."""
        self.now, self.delivered, self.attempts, self.summaries = now, [], [], []
        self.trouble = lambda delivery: None
        self.topic = list(after.topic) if after else []
        self.metrics = RespondMetrics()
        self.ledger, self.calls = after.ledger if after else Ledger(), []
        self.conditions = conditions_of(max_age=MAX_AGE, **chosen)
        self.conditions.overrides = Overrides(self.ledger.terms(now))
        hook = SimpleNamespace(
            name="hook",
            every_event=every_event and not (bans or chat),
            bans=bans,
            covers=lambda _: True,
            doubts=Doubts.DAILY if chat else Doubts.ALL,
            standing=lambda _: {},
        )
        hook = Script("true", 10, self.conditions) if bans else hook
        self.courier = Courier("hook", self._launch, 10, self.metrics, self._launch_summary if chat else None)
        start = {0: saved or (after.progress if after else Progress(0))}
        gate, untouched = BanGate(self.conditions, lambda *_: None) if bans else None, {0: len(self.topic)}
        self._outbox = Outbox(hook, self.courier, self.conditions, gate, start, untouched, lambda: self.now)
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

    def command(self, command):
        self.ledger.take(command, self.now)
        self.conditions.overrides = Overrides(self.ledger.terms(self.now))
        self.wait(2)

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
            if self._outbox.hook.bans:
                _, address, direction, _, action = self._outbox.hook.describe(delivery).split()
                self.calls.append((action, address, direction))
            outcome.set_result(None)
        elif trouble != "hang":
            outcome.set_exception(trouble)
        return outcome
