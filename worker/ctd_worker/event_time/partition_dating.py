"""Gives each record of a partition the time at which it counts, by all that the partition has shown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import msgspec
import numpy as np

from ctd_worker.event_time.dating import date_by_arrival
from ctd_worker.event_time.feed_clocks import NO_FEED_CLOCKS, FeedClocks, mend_clocks
from ctd_worker.event_time.feeds import Mask
from ctd_worker.event_time.parcel import Times
from ctd_worker.event_time.promptness import UNWATCHED, Promptness, keep_promise
from ctd_worker.event_time.slow_clock import NO_SLOW_CLOCK, SlowClock, clock_shifts
from ctd_worker.event_time.tardiness import NOTICE, UNPACED, Delayed, Tardiness, delay_tardy
from ctd_worker.event_time.timing import STALE_SECONDS, Timing
from ctd_worker.flows.records import Flows
from ctd_worker.stored import Part


class Dating(Part, tag=3, frozen=True):
    """What is known of one input partition's times."""

    reached: float
    """The newest time believed."""
    slow_clock: SlowClock
    promptness: Promptness
    feed_clocks: FeedClocks
    tardiness: Tardiness


UNDATED = Dating(-math.inf, NO_SLOW_CLOCK, UNWATCHED, NO_FEED_CLOCKS, UNPACED)


@dataclass(slots=True)
class Dated:
    """A block's records with the times that they count at, and how that came about."""

    flows: Flows
    known: Dating
    stand_ins: Times | None = None
    """As `Parcel.of` takes them."""
    quiet_until: float = -math.inf
    """No later record of the partition will count before this time."""
    redated: int = 0
    """Records that were dated after their arrival, and took that time."""
    moved: int = 0
    """Records that were moved by the offset of a wrong clock."""
    delayed: int = 0
    carried: int = 0
    unfollowed: int = 0
    """Feeds for whose clock or delay there was no room."""


def date_block(
    stated: Flows, arrivals: Times, now: float, before: Dating, others: Sequence[Dating], timing: Timing
) -> Dated:
    """Date at least one record. A partition's blocks must come in order.

    `arrivals` has each message's Kafka timestamp, and `now` is the wall clock when the block was cut.
    `others` is what is known of the other partitions.
    """
    arrival = arrivals[stated.origin]
    dated, moved = _by_clocks(stated, arrivals, arrival, before, others, timing)
    is_history = dated.flows.ts.max() < arrivals[0] - STALE_SECONDS
    if timing.lateness is None and not is_history:
        paces = [other.tardiness for other in others]
        delayed = delay_tardy(dated.flows, moved, arrival, now, before.tardiness, paces)
        flows, dated.carried, promptness = _promise(dated.flows, arrival, now, delayed, before, timing)
        dated.known = msgspec.structs.replace(dated.known, promptness=promptness, tardiness=delayed.known)
        dated.delayed, dated.stand_ins = int(np.count_nonzero(delayed.seconds)), delayed.stand_ins
        dated.flows = replace(flows, ts=flows.ts + delayed.seconds) if dated.delayed else flows
        dated.unfollowed += delayed.unfollowed
        if delayed.known.follows_others(last := min(float(arrivals[-1]), now), paces):
            dated.quiet_until = last + NOTICE
    return dated


def _by_clocks(
    stated: Flows, arrivals: Times, arrival: Times, before: Dating, others: Sequence[Dating], timing: Timing
) -> tuple[Dated, Mask]:
    """Mend the clocks of feeds, and then the one slow clock that may be left. The mask marks what moved."""
    slack = max(timing.step, timing.max_lateness)
    flows, reached = date_by_arrival(stated, arrivals, before.reached, slack)
    ahead = flows.ts < stated.ts
    elsewhere = max((other.feed_clocks.present for other in others), default=0.0)
    mending = mend_clocks(stated, arrival, ahead, elsewhere, before.feed_clocks, timing)
    moved = np.isfinite(mending.ts)
    ts = np.where(moved, mending.ts, flows.ts)

    slow_clock = before.slow_clock
    elsewhere = max((other.slow_clock.present for other in others), default=0.0)
    # History that no other partition contradicts has no clock to mend.
    if ts.max() >= arrivals[0] - STALE_SECONDS or elsewhere or slow_clock.may_shift(float(arrivals[0])):
        # What is left are records with neither exporter nor receipt, and those of a slow collector.
        came_at = np.where(np.isnan(stated.received) & (stated.exporter > 0), arrival, stated.received)
        judged = came_at - ts > STALE_SECONDS
        own_time = moved | (ts == stated.ts)
        shifts, slow_clock = clock_shifts(
            np.where(own_time & ~judged, ts, np.nan), arrival, elsewhere, slow_clock
        )
        ts += shifts
        moved |= shifts > 0
    dated = Dated(
        replace(flows, ts=ts) if moved.any() else flows,
        Dating(reached, slow_clock, before.promptness, mending.known, before.tardiness),
        redated=int(np.count_nonzero(ahead & ~moved)),
        moved=int(np.count_nonzero(moved)),
        unfollowed=mending.unfollowed,
    )
    return dated, moved


def _promise(
    flows: Flows, arrival: Times, now: float, delayed: Delayed, before: Dating, timing: Timing
) -> tuple[Flows, int, Promptness]:
    """`keep_promise` for the records of feeds that are not tardy."""
    # What never arrives has no say.
    arrival = np.where(np.isnan(delayed.stand_ins), arrival, np.inf)
    if not delayed.newly_tardy:
        return keep_promise(flows, arrival, now, before.promptness, timing)
    pieces: list[Flows] = []
    carried, known = 0, before.promptness
    for start, end in pairwise([0, *delayed.newly_tardy, len(flows)]):
        if pieces:
            # The disorder so far may have been this feed's. Any that is not will show again at once.
            known = msgspec.structs.replace(known, disorder=0.0, earlier_disorder=0.0)
        piece, count, known = keep_promise(
            flows.take(slice(start, end)), arrival[start:end], now, known, timing
        )
        pieces.append(piece)
        carried += count
    return Flows.concatenate(pieces), carried, known
