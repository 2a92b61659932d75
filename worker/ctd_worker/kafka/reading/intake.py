"""Turns a block of Kafka messages into dated flow records."""

import math
import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from operator import attrgetter

import numpy as np

from ctd_worker.bounds import Bound
from ctd_worker.config.model import Config
from ctd_worker.event_time.parcel import Times
from ctd_worker.event_time.partition_dating import UNDATED, Dated, Dating, date_block
from ctd_worker.event_time.promptness import Promptness
from ctd_worker.flows.decoder import Decoder
from ctd_worker.flows.records import Flows
from ctd_worker.flows.rejects import Reject
from ctd_worker.flows.values import Values
from ctd_worker.health import Health
from ctd_worker.input_watch import InputWatch
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.reader import Block
from ctd_worker.logs import Throttle, log
from ctd_worker.metrics import Metrics

_YEAR_2000 = 946_684_800
"""A Kafka timestamp before this was never set."""


class Intake:
    def __init__(self, config: Config, inputs: TopicSet, metrics: Metrics) -> None:
        self.dating: dict[int, Dating] = {}
        """By partition. It is saved with the offsets."""
        self.dating_elsewhere: list[Dating] = []
        """Of the partitions that other workers read."""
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
        arrivals = np.concatenate([_arrivals(block, time.time()) for block in blocks])
        self._metrics.exporters.count(decoded.flows, arrivals)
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

    def due(self, partition: int, now: float) -> float:
        """The record time that would complete another of the partition's steps ahead of the lateness."""
        due = self.promptness(partition).due(self._timing) if self._timing.lateness is None else math.inf
        return math.inf if due == math.inf or self.follows_others(partition, now) else due

    def follows_others(self, partition: int, now: float) -> bool:
        """Whether all of its records are delayed, so that steps need not wait for it."""
        tardiness = self.dating.get(partition, UNDATED).tardiness
        if self._timing.lateness is not None or not tardiness.delays:
            return False
        return tardiness.follows_others(now, (other.tardiness for other in self._others(partition)))

    def date(self, stated: Flows, block: Block, now: float) -> Dated:
        """A partition's blocks must come in order. `now` is the wall clock when the block was cut."""
        partition, metrics = block.partition, self._metrics
        known = self.dating.get(partition, UNDATED)
        if not len(stated):
            return Dated(stated, known)
        dated = date_block(stated, _arrivals(block, now), now, known, self._others(partition), self._timing)
        self.dating[partition] = dated.known
        self._note_redated(
            dated.redated, "were dated after their Kafka timestamp, and were given that time instead"
        )
        self._note_redated(dated.moved, "came from a slow or fast clock, and were moved by its offset")
        metrics.carried.inc(dated.carried)
        metrics.delayed.inc(dated.delayed)
        metrics.bounds.reached(Bound.FEEDS, dated.unfollowed)
        return dated

    def _others(self, partition: int) -> list[Dating]:
        return [
            *self.dating_elsewhere,
            *(known for number, known in self.dating.items() if number != partition),
        ]

    def _note_redated(self, count: int, what: str) -> None:
        self._metrics.redated.inc(count)
        if count and self._throttle.allows("redated"):
            log.warning("%d records %s: check the exporters' clocks and --timezone", count, what)


def _arrivals(block: Block, now: float) -> Times:
    """When each message was written, in epoch seconds."""
    written = block.messages.timestamps / 1000
    return np.where(written >= _YEAR_2000, written, now)
