"""The hooks that the settings ask for, each served from its own saved position."""

import math
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial

from ctd_worker.config.model import Config
from ctd_worker.config.respond import RespondSettings
from ctd_worker.report.wording import counted
from ctd_worker.respond.dry_run import show
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.hooks.bookmark import Bookmark, Progress
from ctd_worker.respond.hooks.courier import Courier, in_background
from ctd_worker.respond.hooks.hook import Delivery, Hook
from ctd_worker.respond.hooks.outbox import Outbox
from ctd_worker.respond.hooks.script import Script
from ctd_worker.respond.hooks.webhook import ChatWebhook, Webhook
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.networks import ProtectedNetworks

ATTEMPTS_UNTIL_END = 6
"""Under --until-end, which must exit. Otherwise there is no limit."""


def make_hooks(settings: RespondSettings, protected: ProtectedNetworks) -> Iterator[Hook]:
    """Named by their order and not by their URLs, which are secret and get replaced."""
    for kind, name, urls in (
        (Webhook, "webhook", settings.webhooks),
        (ChatWebhook, "chat", settings.chat_webhooks),
    ):
        for number, url in enumerate(urls, 1):
            yield kind(name if number == 1 else f"{name}-{number}", url, settings.hook_timeout, protected)
    if settings.program:
        yield Script(
            settings.program, settings.hook_timeout, protected, certain_only=settings.exec_certain_only
        )


class ServedHook:
    """One hook, for one pass over the topic. Making it talks to Kafka, and may raise KafkaException."""

    def __init__(
        self, hook: Hook, feed: EventFeed, bookmark: Bookmark, config: Config, metrics: RespondMetrics
    ) -> None:
        self._feed = feed
        self._saves = not config.respond.dry_run
        self._most_attempts = ATTEMPTS_UNTIL_END if config.kafka.until_end else math.inf
        self._bookmark = bookmark
        saved = self._bookmark.load()
        start = {
            number: Progress(0 if saved or config.kafka.from_beginning else end)
            for number, end in feed.history.items()
        } | saved
        if self._saves:
            self._bookmark.save(start)
        launch = in_background(hook.send) if self._saves else partial(_show_delivery, hook)
        summary = in_background(hook.send_summary) if self._saves and isinstance(hook, ChatWebhook) else None
        courier = Courier(hook.name, launch, config.respond.hook_timeout, metrics, summary)
        untouched = feed.history if saved else dict.fromkeys(start, 0)
        self.outbox = Outbox(hook, courier, config.respond, start, untouched)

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
        if self._saves:
            self._bookmark.save_soon(self.outbox.progress(self._feed.offsets))

    def save(self) -> None:
        if self._saves:
            self._bookmark.save(self.outbox.progress(self._feed.offsets))


def _show_delivery(hook: Hook, delivery: Delivery) -> Future[None]:
    """Show the delivery as a comment, which keeps it apart from the BGP commands."""
    show(f"# {hook.name}: {hook.describe(delivery)}")
    done: Future[None] = Future()
    done.set_result(None)
    return done
