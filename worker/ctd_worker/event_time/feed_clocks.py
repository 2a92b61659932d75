"""Follows each feed's clock, and moves the records of a wrong one to the time at which they came.

A feed's records are all moved by one offset, and not each to its own arrival. That keeps their rates: a flow
cache's burst, or old records that are sent in a rush, would otherwise add up to a flood.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ctd_worker.event_time.feeds import MAX_FEEDS, Mask, feeds_of
from ctd_worker.event_time.parcel import Times
from ctd_worker.event_time.timing import STALE_SECONDS, Timing
from ctd_worker.flows.records import Flows
from ctd_worker.stored import Part

_WITNESSES = 16
"""Records that must have come on time before older ones are doubted. A few strays prove nothing."""
_OPENING = 1024
"""Witnesses among a block's first so many records also speak for the records before them."""
_USUAL_TIMEOUT = 60.0
"""A record that is older on arrival, by more than the lateness, is not on time."""
_SPREAD = 75.0
"""Seconds by which a record's age may differ from its feed's offset."""
_JUMP_SECONDS = 5.0
"""A clock has jumped once no record has fitted its offset for this long."""
_STEADY_SECONDS = 30.0
"""How long an offset must hold where its records could be history, or a collector's backlog."""
_STEADY_RECEIPT_SECONDS = 10.0
"""The same for times of receipt, which no backlog can age. Only a long timeout is left to rule out."""
_FORGET_SECONDS = 86_400.0


class FeedClock(NamedTuple):
    feed: int
    offset: float
    """Seconds by which it is slow; negative if fast, and 0 if it has shown itself right."""
    trusted_from: float
    heard_at: float
    """When the last record that fitted the offset came."""


class FeedClocks(Part, tag=3, frozen=True):
    """What one partition or file has shown. Times are epoch seconds, and 0 until there is one."""

    on_time: int
    """Records that came on time, counted up to the number that it takes to believe them."""
    present: float
    """The newest time among them, once they are believed."""
    clocks: tuple[FeedClock, ...]
    """Of the feeds that have ever been doubted."""


NO_FEED_CLOCKS = FeedClocks(0, 0.0, ())


class Mending(NamedTuple):
    ts: Times
    """The new time of each record that is moved, and NaN for the others."""
    known: FeedClocks
    unfollowed: int = 0
    """Feeds with a doubtful clock for which there was no room."""


class _Ages(NamedTuple):
    """Columns, with a row for each record."""

    came_at: Times
    age: Times
    """Seconds from its stated time to `came_at`."""
    by_receipt: Mask
    """`came_at` is the collector's time of receipt, and not the Kafka timestamp."""
    on_time: Mask
    doubted: Mask
    contradicted: Mask
    """Its own partition has on-time records that are far newer."""

    def take(self, rows: Mask | slice) -> Self:
        return type(self)._make(column[rows] for column in self)


def mend_clocks(
    flows: Flows, arrival: Times | float, ahead: Mask, elsewhere: float, before: FeedClocks, timing: Timing
) -> Mending:
    """Judge a block of at least one record, by its times of receipt or else by `arrival`, which may be NaN.

    `ahead` marks records that are known to be dated after their arrival. `elsewhere` is the newest `present`
    of all other partitions or files. Records that name no exporter may be of many, so they are moved only if
    they are far older than their receipt.
    """
    by_receipt, named = np.isfinite(flows.received), flows.exporter > 0
    came_at = np.where(by_receipt, flows.received, arrival)
    stated = flows.ts + flows.lead
    age, limit = came_at - stated, _USUAL_TIMEOUT + timing.max_lateness
    fast = ahead | (flows.lead > 0)
    on_time = (age <= limit) & ~fast
    present, witnesses = _present(np.minimum(stated, came_at), on_time, before)
    if not before.clocks and (on_time.all() or not (named.any() or by_receipt.any())):
        return Mending(np.full(len(flows), np.nan), FeedClocks(witnesses, float(present[-1]), ()))

    slow = np.where(named, age > limit, by_receipt & (age > STALE_SECONDS))
    if present[-1] or elsewhere:
        # A collector that catches up after an outage sends old records too, but none behind those it sent.
        slow &= np.maximum(present, elsewhere) - stated > limit
    elif not any(clock.offset for clock in before.clocks):
        # With nothing on time this is history, unless the exporters contradict each other.
        slow &= np.logical_or.accumulate(named & (np.fmax.accumulate(stated) - stated > STALE_SECONDS))
    doubted = slow | (fast & named & (age < 0))
    evidence = _Ages(came_at, age, by_receipt, on_time, doubted, present - stated > STALE_SECONDS)

    now = float(np.fmax.reduce(came_at, initial=0))
    clocks = {clock.feed: clock for clock in before.clocks if now - clock.heard_at < _FORGET_SECONDS}
    feeds, shifts, unfollowed = feeds_of(flows), np.full(len(flows), np.nan), 0
    usable = np.isfinite(age) & (named | by_receipt)
    for feed in np.unique(feeds[usable & (doubted | np.isin(feeds, list(clocks)))]).tolist():
        if feed not in clocks and len(clocks) >= MAX_FEEDS:
            unfollowed += 1
            continue
        rows = usable & (feeds == feed)
        shifts[rows], clocks[feed] = _follow(evidence.take(rows), clocks.get(feed, FeedClock(feed, 0, 0, 0)))
    known = FeedClocks(witnesses, float(present[-1]), tuple(sorted(clocks.values())))
    return Mending(stated + shifts, known, unfollowed)


def _present(times: Times, on_time: Mask, before: FeedClocks) -> tuple[Times, int]:
    """`FeedClocks.present` at each record, and `FeedClocks.on_time` after them."""
    believed = np.where(on_time, times, 0.0)
    witnesses = min(before.on_time + int(np.count_nonzero(on_time)), _WITNESSES)
    if before.on_time < _WITNESSES:
        counts = before.on_time + on_time.cumsum()
        if counts[:_OPENING][-1] >= _WITNESSES:
            believed[0] = believed[on_time.argmax()]
        else:
            believed[counts < _WITNESSES] = 0.0
    return np.maximum(np.maximum.accumulate(believed), before.present), witnesses


def _follow(records: _Ages, clock: FeedClock) -> tuple[Times, FeedClock]:
    """Seconds to add to each of one feed's records, or NaN; and its clock after them."""
    shifts = []
    while True:
        fits = _fits(records, clock.offset)
        heard_at = np.maximum.accumulate(np.append(clock.heard_at, records.came_at * fits))
        turns = ~fits & _overturns(records, clock.offset, unheard=records.came_at - heard_at[:-1])
        count = int(turns.argmax()) if turns.any() else len(turns)
        moved = fits & (records.came_at >= clock.trusted_from) & bool(clock.offset)
        shifts.append(np.where(moved[:count], clock.offset, np.nan))
        if count == len(turns):
            return np.concatenate(shifts), clock._replace(heard_at=float(heard_at[-1]))
        records = records.take(slice(count, None))
        clock = _set_by_first(records, clock.feed)


def _fits(records: _Ages, offset: float) -> Mask:
    if not offset:
        return records.on_time
    return np.abs(records.age - offset) <= np.minimum(_SPREAD, np.abs(records.age))


def _overturns(records: _Ages, offset: float, unheard: Times) -> Mask:
    """Which records would set a clock anew that they do not fit. `unheard`: seconds since one did fit."""
    if not offset:
        # A feed that is otherwise on time may hold some flows back for many minutes.
        return records.doubted & (_is_no_timeout(records.age) | (unheard > _STEADY_SECONDS))
    jumped = (records.doubted | records.on_time) & (unheard > _JUMP_SECONDS)
    return jumped if _is_no_timeout(offset) else jumped | records.on_time


def _is_no_timeout(age: Times | float) -> Mask:
    return np.less(age, 0) | np.greater(age, STALE_SECONDS)


def _set_by_first(records: _Ages, feed: int) -> FeedClock:
    """A clock that the first of these records fits."""
    came_at, age = float(records.came_at[0]), float(records.age[0])
    if records.on_time[0]:
        return FeedClock(feed, 0.0, 0.0, came_at)
    offset = float(math.floor(age) if age < 0 else round(age))
    return FeedClock(feed, offset, came_at + _probation(records, offset), came_at)


def _probation(records: _Ages, offset: float) -> float:
    """Seconds for which an offset that the first record shows must hold, before any record is moved by it."""
    if offset < 0:
        return 0.0
    if not records.by_receipt[0]:
        return 0.0 if records.contradicted[0] else _STEADY_SECONDS
    if offset <= STALE_SECONDS:
        return _STEADY_RECEIPT_SECONDS
    # An old capture that is played to a collector at full speed has no one offset.
    soon = records.take(records.doubted & (records.came_at < records.came_at[0] + _JUMP_SECONDS))
    return 0.0 if _fits(soon, offset).mean() > 0.5 else _STEADY_SECONDS
