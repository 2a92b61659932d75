"""How far back a start of `respond` must read, so that a year of events does not slow it."""

import time
from collections.abc import Callable, Mapping, Sequence

from ctd_worker.config.model import Config
from ctd_worker.respond.bgp.plan import MOST_DOUBLINGS
from ctd_worker.respond.feed import EventFeed
from ctd_worker.respond.hooks.bookmark import Progress
from ctd_worker.respond.hooks.doubts import DAY
from ctd_worker.respond.notices import Notice, seconds_of

_POLL = 0.2


def history_needed(
    feed: EventFeed, hooks: Sequence[Mapping[int, Progress]], config: Config, go_on: Callable[[], bool]
) -> dict[int, int]:
    """The offset at which to begin each partition. `hooks` has each hook's saved progress.

    It reads from the feed, and calls `go_on` meanwhile. Raises KafkaException.
    """
    settings, now = config.respond, time.time()
    if not settings.max_age or (config.kafka.until_end and config.kafka.from_beginning and settings.exabgp):
        return dict.fromkeys(feed.history, 0)
    # A day covers the doubts that chat has been told of, and the earlier attacks that doubled a hold.
    margin = DAY + settings.hold * 2**MOST_DOUBLINGS
    # An incident that is open may have reached its peak, which keeps its blackhole, long ago.
    oldest_start = min(_starts_of_open_incidents(feed, now - settings.max_age, go_on), default=now)
    offsets = feed.offsets_since(min(oldest_start, now - settings.max_age) - margin)
    return {n: min([offset, *(hook[n].needed_from for hook in hooks)]) for n, offset in offsets.items()}


def _starts_of_open_incidents(feed: EventFeed, since: float, go_on: Callable[[], bool]) -> list[float]:
    """When each began, by the clock of Kafka's timestamps."""
    offsets = feed.offsets_since(since)
    if offsets == feed.history or offsets == feed.offsets_since(0):
        return []
    latest: dict[str, Notice] = {}
    feed.begin(offsets)
    while not feed.caught_up and go_on():
        latest |= {notice.incident: notice for notice in feed.read(_POLL)}
    still_open = (notice for notice in latest.values() if not notice.ends)
    return [notice.published - (notice.time - seconds_of(notice.event.began)) for notice in still_open]
