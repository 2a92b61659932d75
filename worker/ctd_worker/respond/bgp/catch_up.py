"""Gives the topic's history to a plan, so that it ends as if it had followed the events as they came.

Kafka hands out one partition's history after another. But an event on a prefix can end the hold of a rule
for one of its hosts, whose events are in another partition, and it does so only if it is taken after them.
"""

import heapq
from collections import defaultdict
from dataclasses import replace

from ctd_worker.respond.bgp.plan import RETURN_WINDOW, RoutePlan
from ctd_worker.respond.notices import Notice


class CatchUp:
    """For one pass over the topic. Times are epoch seconds."""

    def __init__(self, plan: RoutePlan) -> None:
        self._plan = plan
        self._recent: defaultdict[int, list[Notice]] = defaultdict(list)
        """By partition, from the first event whose holds may still last."""
        self._next_forgetting: defaultdict[int, float] = defaultdict(float)

    def take(self, notice: Notice, now: float) -> None:
        partition = notice.partition
        if partition in self._recent or notice.published > now - self._plan.longest_hold:
            self._recent[partition].append(replace(notice, raw=b""))
            return
        # Otherwise each event would be compared with all the incidents of a week.
        if notice.published >= self._next_forgetting[partition]:
            self._plan.forget(notice.published, partition)
            self._next_forgetting[partition] = notice.published + RETURN_WINDOW
        self._plan.take(notice, now)

    def finish(self, now: float) -> None:
        """Call once, when every partition has been read to its end."""
        for notice in heapq.merge(*self._recent.values(), key=lambda each: each.published):
            self._plan.take(notice, now)
