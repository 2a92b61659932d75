"""Delays the records of flow caches beside a packet sampler, so that steps can close at the sampler's pace.

sFlow reports each packet at once, and IPFIX holds its flows back for many seconds. Where both are read, each
tardy feed's records count so much later that they still find their steps open. A feed's records are all
delayed alike, which keeps their rates and the way in which one record of a long flow follows on from another.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ctd_worker.event_time.feeds import MAX_FEEDS, Feeds, Mask, feeds_of
from ctd_worker.event_time.parcel import Times
from ctd_worker.event_time.promptness import MARGIN
from ctd_worker.event_time.timing import STALE_SECONDS
from ctd_worker.flows.records import Flows
from ctd_worker.stored import Part

NOTICE = 3.0
"""A delayed record lands at least so many seconds ahead, so that steps need not wait for its block."""
_LONGEST_LAG = 122.0
"""A record that trails by more seconds is late, and does not hold up the rest of its feed."""
_SHORT_LAG, _RUNG = 2.0, 5.0
"""Lags are rounded up to 2, 7, 12... seconds. Timeouts lie between, so all partitions find one delay."""
_FRESH = 6.0
"""The most seconds by which a sampler's record is old. goflow2 flushes every 5."""
_HOLD = 300.0
"""Seconds for which a delay or a sampler stands after a record has borne it out."""
_SLEW = 0.1
"""Seconds a second by which a delay then falls. The feed's rates read too high by as much meanwhile."""
_SETTLING = 10.0
"""Seconds from a sampler's start until other partitions heed it. They may still be getting history."""


class Delay(NamedTuple):
    """Of a flow cache, or of any other feed that trails."""

    feed: int
    seconds: float
    until: float
    """The record time from which it falls. Once it has reached 0, the feed is forgotten."""


class Sampler(NamedTuple):
    """A feed of fresh records without durations. The times are of arrival."""

    feed: int
    since: float
    until: float
    refuted: bool = False
    """It has turned out to be a flow cache, or to trail."""


class Tardiness(Part, tag=3, frozen=True):
    """What one partition has shown of its feeds' pace. Times are epoch seconds, and 0 until there is one."""

    front: float
    """The newest record time, where none counts as later than its arrival."""
    sampler: Sampler
    delays: tuple[Delay, ...]
    """By ascending feed."""

    def follows_others(self, now: float, others: Iterable[Self]) -> bool:
        """Whether all of its records are delayed, for the sake of a sampler in another partition."""
        has_sampler = now < self.sampler.until and not self.sampler.refuted
        return bool(self.delays) and not has_sampler and now >= _paced_from(self.sampler, others)


UNPACED = Tardiness(0.0, Sampler(-1, 0.0, 0.0), ())


class Delayed(NamedTuple):
    seconds: Times
    """To add to each record's time."""
    stand_ins: Times
    """For each record of a tardy feed, how far time had come when it arrived. NaN for the others."""
    newly_tardy: list[int]
    """The rows at which a feed began to be delayed."""
    known: Tardiness
    unfollowed: int
    """Flow caches for which there was no room."""


class _Records(NamedTuple):
    """Columns, with a row for each record."""

    feed: Feeds
    ts: Times
    arrival: Times
    front: Times
    cached: Mask
    fresh: Mask

    def since(self, row: int) -> Self:
        return type(self)._make(column[row:] for column in self)


class _Needs(NamedTuple):
    """What some records mean while the sampler and the delays stay as they are."""

    seconds: Times
    stand_ins: Times
    wanted: Times
    """The delay that each needs."""
    sets_sampler: Mask
    sets_delay: Mask
    lacks_room: Mask


def delay_tardy(
    flows: Flows, moved: Mask, arrival: Times, now: float, before: Tardiness, others: Sequence[Tardiness]
) -> Delayed:
    """Learn from a block of at least one record. `others` is what the other partitions have shown.

    Records that were `moved` for their clock are a feed apart, as the lag before that says nothing of them.
    The result depends on the order of records and their arrival times, and not on where blocks are cut.
    """
    # A Kafka timestamp from the future tells nothing, and must not carry the front off.
    arrival = np.where(arrival < now + _FRESH, arrival, now)
    front = np.maximum(np.maximum.accumulate(np.minimum(flows.ts, arrival)), before.front)
    cached = ((flows.duration > 0) | flows.untimed) & ~flows.sampled_header
    fresh = ~cached & (np.abs(np.fmin(flows.received, arrival) - flows.ts) <= _FRESH)
    fresh &= arrival - flows.ts < STALE_SECONDS
    records = _Records(2 * feeds_of(flows) + moved, flows.ts, arrival, front, cached, fresh)
    seconds, stand_ins = np.empty(len(flows)), np.empty(len(flows))
    sampler, delays, row = before.sampler, before.delays, 0
    newly_tardy: list[int] = []
    while True:
        rest = records.since(row)
        needs = _read(rest, sampler, delays, _paced_from(sampler, others))
        seconds[row:], stand_ins[row:] = needs.seconds, needs.stand_ins
        news = needs.sets_sampler | needs.sets_delay
        if not news.any():
            unfollowed = len(set(rest.feed[needs.lacks_room].tolist()))
            known = Tardiness(float(front[-1]), sampler, delays)
            return Delayed(seconds, stand_ins, newly_tardy, known, unfollowed)
        first = int(news.argmax())
        row += first
        feed, arrived = int(records.feed[row]), float(arrival[row])
        if needs.sets_sampler[first]:
            goes_on = arrived < sampler.until and not sampler.refuted
            sampler = Sampler(feed, sampler.since if goes_on else arrived, arrived + _HOLD)
            continue
        delay = Delay(feed, float(needs.wanted[first]), float(flows.ts[row]) + _HOLD)
        if delay.seconds and not needs.seconds[first]:
            newly_tardy.append(row)
        kept = (old for old in delays if old.feed != feed and _end_of(old) + _HOLD > front[row])
        delays = tuple(sorted([*kept, delay]))
        sampler = sampler._replace(refuted=sampler.refuted or feed == sampler.feed)


def _paced_from(own: Sampler, others: Iterable[Tardiness]) -> float:
    """The arrival time from which a sampler in another partition sets the pace; infinite with none."""
    starts = (
        # The same feed may be in that partition too, and not yet have shown its cache there.
        max(sampler.since + _SETTLING, own.until if own.refuted and own.feed == sampler.feed else 0)
        for other in others
        if other.front < (sampler := other.sampler).until and not sampler.refuted
    )
    return min(starts, default=math.inf)


def _end_of(delay: Delay) -> float:
    return delay.until + delay.seconds / _SLEW


def _read(records: _Records, sampler: Sampler, delays: Sequence[Delay], paced_from: float) -> _Needs:
    known, seconds, until = _look_up(records, delays)
    is_sampler = records.feed == sampler.feed
    has_sampler = records.arrival < (0 if sampler.refuted else sampler.until)
    renews_sampler = is_sampler & (records.arrival > sampler.until - _HOLD / 2)
    sets_sampler = records.fresh & ~known & (~has_sampler | renews_sampler)

    # Beside a sampler the order of records tells the lag, so a collector that stalls makes no feed tardy.
    alone = ~has_sampler & (records.arrival >= paced_from)
    reached = np.where(alone, records.arrival, records.front)
    lag = reached - records.ts
    in_reach = (has_sampler | alone) & (np.abs(lag) <= _LONGEST_LAG)
    paced = in_reach & ~(has_sampler & is_sampler)
    rounded = _SHORT_LAG + _RUNG * np.ceil(np.maximum(lag - _SHORT_LAG, 0) / _RUNG)
    wanted = (rounded + NOTICE) * (paced & (alone | (lag > MARGIN)))

    tardy = records.cached | (in_reach & (lag > np.where(known, _SHORT_LAG, _FRESH)))
    renews = (wanted == seconds) & (records.ts > until - _HOLD / 2)
    full_until = min(map(_end_of, delays)) + _HOLD if len(delays) >= MAX_FEEDS else 0.0
    lacks_room = tardy & ~known & (records.front < full_until)
    sets_delay = tardy & ~lacks_room & (~known | (wanted > seconds) | renews)
    stand_ins = np.where(known & (paced | (seconds > 0)) & (lag >= -_LONGEST_LAG), reached, np.nan)
    return _Needs(seconds, stand_ins, wanted, sets_sampler, sets_delay, lacks_room)


def _look_up(records: _Records, delays: Sequence[Delay]) -> tuple[Mask, Times, Times]:
    """Whether each record's feed has a delay, what that is at the record's time, and its `until`."""
    if not delays:
        nothing = np.zeros(len(records.ts))
        return nothing > 0, nothing, nothing
    feeds, seconds, until = map(np.array, zip(*delays, strict=True))
    places = np.minimum(feeds.searchsorted(records.feed), len(feeds) - 1)
    left = seconds[places] - _SLEW * np.maximum(records.ts - until[places], 0)
    known = (feeds[places] == records.feed) & (left >= 0)
    return known, left * known, until[places]
