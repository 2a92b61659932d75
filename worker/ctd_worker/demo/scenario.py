"""The made-up network's traffic on a time line: calm, then attacks and decoys."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Self

import numpy as np

from ctd_worker.demo.network import ATTACKS, BACKGROUND, CYCLE_SECONDS, DECOYS, OUTGOING_FLOOD, Episode
from ctd_worker.flows.native import to_json_lines
from ctd_worker.flows.records import Flows

CALM_SECONDS = 180.0
"""Before the first attack, for the detector's warm-up; and after the last, for its incident to end."""
_FINITE_SECONDS = 2 * CALM_SECONDS + CYCLE_SECONDS
_BLOCK_SECONDS = 30.0
_HEAD_START = 20.0
"""Enough of an attack for its first step to close at once, with the default lateness."""


@dataclass(frozen=True, slots=True)
class Scenario:
    """The same seed and start give the same records. Times are epoch seconds."""

    seed: int = 0
    start: float = 1_700_000_000.0
    endless: bool = False
    """Whether the attacks and decoys recur for ever, or happen once."""
    outgoing_at: float | None = None
    """When a host begins to flood others, if one does."""

    @classmethod
    def up_to(cls, now: float, step: float, seed: int, *, endless: bool) -> Self:
        """A finite scenario that has just ended, or an endless one whose first attack has just begun."""
        past = CALM_SECONDS + ATTACKS[0].start + _HEAD_START if endless else _FINITE_SECONDS
        return cls(seed, (now - past) // step * step, endless)

    def with_outgoing_flood(self, *, to_the_end: bool) -> Self:
        """The flood is under way when the scenario ends, or else early enough for its incident to end."""
        at = (
            self.end - OUTGOING_FLOOD.seconds if to_the_end else self.start + CALM_SECONDS + ATTACKS[-1].start
        )
        return replace(self, outgoing_at=at)

    @property
    def end(self) -> float:
        return math.inf if self.endless else self.start + _FINITE_SECONDS

    @property
    def attacks(self) -> list[Episode]:
        """Those of the first cycle, in order, as with `decoys`."""
        return self._dated(ATTACKS, self.start) + self._outgoing()

    @property
    def decoys(self) -> list[Episode]:
        return self._dated(DECOYS, self.start)

    def blocks(self) -> Iterator[Flows]:
        """All records in time order, half a minute at a time."""
        for block in count():
            begin = self.start + block * _BLOCK_SECONDS
            if begin >= self.end:
                return
            yield self._draw(begin, begin + _BLOCK_SECONDS, np.random.default_rng([self.seed, block]))

    def json_lines(self) -> bytes:
        """A finite scenario as native records, one a line."""
        return b"".join(map(to_json_lines, self.blocks()))

    def _dated(self, episodes: Sequence[Episode], time: float) -> list[Episode]:
        """The episodes of the cycle that holds `time`, or of the nearest one."""
        first = self.start + CALM_SECONDS
        cycle = max(0, (time - first) // CYCLE_SECONDS) if self.endless else 0
        return [replace(each, start=first + cycle * CYCLE_SECONDS + each.start) for each in episodes]

    def _outgoing(self) -> list[Episode]:
        return [] if self.outgoing_at is None else [replace(OUTGOING_FLOOD, start=self.outgoing_at)]

    def _draw(self, begin: float, end: float, rng: np.random.Generator) -> Flows:
        parts = [stream.draw(begin, end, rng) for stream in BACKGROUND]
        for episode in self._dated(ATTACKS + DECOYS, (begin + end) / 2) + self._outgoing():
            if episode.start < end and episode.end > begin:
                parts.append(_during(episode, max(begin, episode.start), min(end, episode.end), rng))
        flows = Flows.concatenate(parts)
        return flows.take(np.argsort(flows.ts, kind="stable"))


def _during(episode: Episode, begin: float, end: float, rng: np.random.Generator) -> Flows:
    flows = Flows.concatenate([stream.draw(begin, end, rng) for stream in episode.streams])
    seconds_from_edge = np.minimum(flows.ts - episode.start, episode.end - flows.ts)
    return flows.take(seconds_from_edge >= episode.ramp_seconds * rng.random(len(flows)))
