"""Turns a block of Kafka messages into dated flow records."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from operator import attrgetter

import numpy as np

from ctd_worker.config.model import Config
from ctd_worker.event_time.dating import date_by_arrival
from ctd_worker.event_time.parcel import Times
from ctd_worker.event_time.promptness import Promptness, keep_promise
from ctd_worker.event_time.slow_clock import SlowClock, clock_shifts
from ctd_worker.event_time.timing import STALE_SECONDS
from ctd_worker.flows.decoder import Decoder
from ctd_worker.flows.records import Flows
from ctd_worker.flows.rejects import Reject
from ctd_worker.flows.values import Values
from ctd_worker.health import Health
from ctd_worker.input_watch import InputWatch
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.reader import Block
from ctd_worker.kafka.state.schema import UNDATED, Dating
from ctd_worker.logs import Throttle, log
from ctd_worker.metrics import Metrics

_YEAR_2000 = 946_684_800
"""A Kafka timestamp before this was never set."""


class Intake:
    def __init__(self, config: Config, inputs: TopicSet, metrics: Metrics) -> None:
        self.dating: dict[int, Dating] = {}
        """By partition. It is saved with the offsets."""
        self.present_elsewhere = 0.0
        """The newest time that came on time in a partition that another worker reads."""
        self._inputs = inputs
        self._timing = config.timing
        self._decoder = Decoder(config.input)
        self._metrics = metrics
        self._watch = InputWatch(metrics)
        self._throttle = Throttle()

    def decode(self, blocks: Sequence[Block], *, quietly: bool = False) -> list[tuple[Flows, list[Reject]]]:
        """Each block's records, still to be dated, and those refused. `quietly` keeps those out of the log.

        The blocks are decoded as one, since every call has its cost.
        """
        decoded = self._decoder.decode(Values.concatenate([block.messages.values for block in blocks]))
        self._watch.count(decoded)
        if not quietly:
            partitions = sorted({block.partition for block in blocks})
            self._watch.report(decoded, " or ".join(map(self._inputs.label, partitions)))
        results = []
        for first, end in pairwise(accumulate((len(block.messages) for block in blocks), initial=0)):
            flows = decoded.flows.take(slice(*decoded.flows.origin.searchsorted([first, end])))
            own = slice(*(bisect_left(decoded.rejects, at, key=attrgetter("origin")) for at in (first, end)))
            rejects = [replace(reject, origin=reject.origin - first) for reject in decoded.rejects[own]]
            results.append((replace(flows, origin=flows.origin - first), rejects))
        return results

    def report_to(self, health: Health) -> None:
        if self._watch.refuses_nearly_all:
            remedy = "the log has a sample. Correct --format or the collector's output"
            health.impair("input_refused", f"nearly all input is refused; {remedy}", quietly=True)
        else:
            health.mend("input_refused", "the input is readable again")

    def promptness(self, partition: int) -> Promptness:
        return self.dating.get(partition, UNDATED).promptness

    def due(self, partition: int) -> float:
        """The record time that would complete another of the partition's steps ahead of the lateness."""
        return self.promptness(partition).due(self._timing) if self._timing.lateness is None else math.inf

    def date(self, stated: Flows, block: Block, now: float) -> Flows:
        """A block's records with the times that they count at. A partition's blocks must come in order.

        `now` is the wall clock when the block was cut.
        """
        if not len(stated):
            return stated
        known, timing = self.dating.get(block.partition, UNDATED), self._timing
        written = block.messages.timestamps / 1000
        arrivals = np.where(written >= _YEAR_2000, written, now)
        first_arrival = float(arrivals[0])
        slack = max(timing.step, timing.max_lateness)
        flows, redated, reached = date_by_arrival(stated, arrivals, known.reached, slack)
        self._note_redated(
            redated, "were dated after their Kafka timestamp, and were given that time instead"
        )

        slow_clock, promptness = known.slow_clock, known.promptness
        others = (
            other.slow_clock.present for number, other in self.dating.items() if number != block.partition
        )
        elsewhere = max([self.present_elsewhere, *others])
        # History that no other partition contradicts has no clock to mend, and promises nothing.
        history = flows.ts.max() < first_arrival - STALE_SECONDS
        if not history or elsewhere or slow_clock.may_shift(first_arrival):
            arrival = arrivals[flows.origin]
            flows, slow_clock = self._mend_slow_clock(flows, stated.ts, arrival, elsewhere, slow_clock)
            if timing.lateness is None:
                flows, carried, promptness = keep_promise(flows, arrival, now, promptness, timing)
                self._metrics.carried.inc(carried)
        self.dating[block.partition] = Dating(reached, slow_clock, promptness)
        return flows

    def _mend_slow_clock(
        self, flows: Flows, stated: Times, arrival: Times, elsewhere: float, clock: SlowClock
    ) -> tuple[Flows, SlowClock]:
        shifts, clock = clock_shifts(np.where(flows.ts == stated, stated, np.nan), arrival, elsewhere, clock)
        if not shifts.any():
            return flows, clock
        what = f"were dated {clock.offset:.0f}s before the others, and were moved up by as much"
        self._note_redated(int(np.count_nonzero(shifts)), what)
        return replace(flows, ts=flows.ts + shifts), clock

    def _note_redated(self, count: int, what: str) -> None:
        self._metrics.redated.inc(count)
        if count and self._throttle.allows("redated"):
            log.warning("%d records %s: check the exporters' clocks and --timezone", count, what)
