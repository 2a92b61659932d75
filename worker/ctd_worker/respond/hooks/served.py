"""The hooks that the settings ask for, each served from its own saved position."""

import math
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial

from ctd_worker.config.model import Config
from ctd_worker.config.respond import RespondSettings
from ctd_worker.kafka.actions.records import Deed
from ctd_worker.report.wording import counted
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.dry_run import show
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.hooks.bookmark import Bookmark, Progress
from ctd_worker.respond.hooks.courier import Courier, in_background
from ctd_worker.respond.hooks.gate import BanGate
from ctd_worker.respond.hooks.hook import Delivery, Hook
from ctd_worker.respond.hooks.outbox import Outbox
from ctd_worker.respond.hooks.script import Script
from ctd_worker.respond.hooks.webhook import ChatWebhook, Webhook
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.networks import name_of
from ctd_worker.respond.notices import Notice
from ctd_worker.respond.overrides import BANNED
from ctd_worker.respond.recorder import Recorder

ATTEMPTS_UNTIL_END = 6
"""Under --until-end, which must exit. Otherwise there is no limit."""


def make_hooks(settings: RespondSettings, conditions: Conditions) -> Iterator[Hook]:
    """Named by their order and not by their URLs, which are secret and get replaced."""
    for kind, name, urls in (
        (Webhook, "webhook", settings.webhooks),
        (ChatWebhook, "chat", settings.chat_webhooks),
    ):
        for number, url in enumerate(urls, 1):
            yield kind(name if number == 1 else f"{name}-{number}", url, settings.hook_timeout, conditions)
    if settings.program:
        yield Script(settings.program, settings.hook_timeout, conditions)


class ServedHook:
    """One hook, for one pass over the topic. Making it talks to Kafka, and may raise KafkaException."""

    def __init__(
        self,
        hook: Hook,
        feed: EventFeed,
        bookmark: Bookmark,
        config: Config,
        conditions: Conditions,
        recorder: Recorder,
        metrics: RespondMetrics,
    ) -> None:
        self._feed = feed
        self._recorder = recorder
        self._recorded: set[str] | None = None
        """The incidents whose bans the recorder was last told of."""
        self._saves = not config.respond.dry_run
        self._most_attempts = ATTEMPTS_UNTIL_END if config.kafka.until_end else math.inf
        self._bookmark = bookmark
        saved = self._bookmark.load()
        self.start = {
            number: Progress(0 if saved or config.kafka.from_beginning else end)
            for number, end in feed.history.items()
        } | saved
        if self._saves:
            self._bookmark.save(self.start)
        launch = in_background(hook.send) if self._saves else partial(_show_delivery, hook)
        summary = in_background(hook.send_summary) if self._saves and isinstance(hook, ChatWebhook) else None
        courier = Courier(hook.name, launch, config.respond.hook_timeout, metrics, summary)
        untouched = feed.history if saved else dict.fromkeys(self.start, 0)
        gate = BanGate(conditions, recorder.refuse) if hook.bans else None
        self.outbox = Outbox(hook, courier, conditions, gate, self.start, untouched)

    @property
    def finished(self) -> bool:
        """Whether nothing is left that may still be attempted."""
        return self.outbox.courier.is_exhausted(self._most_attempts)

    @property
    def failure(self) -> str:
        """What a finished run has left undone, in words. Empty if nothing."""
        name, courier = self.outbox.hook.name, self.outbox.courier
        if courier.queues:
            return f"{name} did not take every event; the next run tries them again"
        return f"{name} refused {counted(courier.refused, 'event')} for good" if courier.refused else ""

    def turn(self, now: float) -> None:
        self.outbox.turn(now, self._most_attempts)
        self._record_bans(now)
        if self._saves:
            self._bookmark.save_soon(self.outbox.progress(self._feed.offsets))

    def finish(self, now: float) -> None:
        """Record and save what has been delivered. Raises KafkaException."""
        self._record_bans(now)
        if self._saves:
            self._bookmark.save(self.outbox.progress(self._feed.offsets))

    def _record_bans(self, now: float) -> None:
        outbox = self.outbox
        if not outbox.hook.bans or outbox.open.keys() == self._recorded:
            return
        self._recorded = set(outbox.open)
        causes = {name_of(each.notice.local): each.cause for each in outbox.closings}
        bans = [self._ban_for(notice, now) for notice in outbox.open.values()]
        self._recorder.stand(bans, lambda ban: causes.get(ban.victim) or "the incident ended", now, bans=True)

    def _ban_for(self, notice: Notice, now: float) -> Deed:
        address, direction = name_of(notice.local), notice.event.direction
        cause = BANNED if notice.stands_for else "the incident is open"
        route = f"ban {address} by script, {direction}"
        return self._recorder.deed(
            "ban", notice, cause, now, measure="exec", route=route, match=f"{address} {direction}"
        )


def _show_delivery(hook: Hook, delivery: Delivery) -> Future[None]:
    """Show the delivery as a comment, which keeps it apart from the BGP commands."""
    show(f"# {hook.name}: {hook.describe(delivery)}")
    done: Future[None] = Future()
    done.set_result(None)
    return done
