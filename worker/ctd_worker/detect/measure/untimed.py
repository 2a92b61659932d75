"""How long the flows lasted whose records give no duration.

A flow cache exports a long flow once in each active timeout. Counted in one step, that record is a spike.
So a heavy record is spread over the time between its stream's records or, where that is not known yet, over
the interval that other flows have shown.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.arrays import Floats, Mask, is_in, largest, sum_by
from ctd_worker.detect.quantities import Amounts
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import Indices, Keys, find, run_starts
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

DEFAULT_INTERVAL_SECONDS = 60.0
MAX_STREAMS = 30_000

_ALIKE = 4.0
"""Records of one stream that differ by more than this factor are taken to be of different flows."""
_SLACKENED = 0.75
"""A record with less than this share of the last one's rate is no second router's copy of it."""
_FEW_SAMPLES = 3.0
"""So few may be luck, for which the rules allow, and too far apart to keep a flow in its cache."""
_LEAST_PACKETS = 300.0
"""A smaller record makes no spike, and a flood of such records would be too slow to be held once spread."""
_GAPS = 3
"""The longest of so many gaps counts, as parallel flows and second routers report in neighbouring steps."""
_CROWD = 10
"""So many sources that each report several flows at once are sending short flows, which need no spreading."""
_MOST_VOTES = 1000.0
"""A flow has a vote on the interval for each sample, but one flood must not outvote all other flows."""
_VOTE_SECONDS = 600.0
_UNKNOWN = 0


class LastRecords(NamedTuple):
    """The last heavy record of each of n streams, by ascending key."""

    keys: Keys
    steps: Indices
    packets: Floats
    ports: NDArray[np.uint64]
    gaps: Indices
    """(n, _GAPS): the steps between the stream's records, latest first, or `_UNKNOWN`."""

    def take(self, places: Indices) -> "LastRecords":
        return LastRecords._make(column[places] for column in self)


class Exports(Part, frozen=True, tag=3):
    """What has been seen of the rhythm in which untimed records come."""

    streams: LastRecords
    votes: Floats
    """For each interval in steps, the faded evidence that it is the active timeout. Empty at first."""

    @classmethod
    def none(cls) -> Self:
        keys, steps = np.empty(0, np.uint64), np.empty(0, np.intp)
        return cls(LastRecords(keys, steps, np.empty(0), keys, np.empty((0, _GAPS), np.intp)), np.empty(0))

    def interval(self, settings: DetectorSettings) -> int:
        """The active timeout in steps: the median of the votes."""
        if not len(self.votes):
            return settings.steps_in(DEFAULT_INTERVAL_SECONDS)
        return int(self.votes.cumsum().searchsorted(self.votes.sum() / 2))

    def spread(
        self, slab: Slab, longest: int, settings: DetectorSettings, shortfall: Shortfall
    ) -> tuple[Slab, Self]:
        """The merged slab with its heavy untimed rows spread out, and what is known after it.

        `longest` is the most steps that may lie between two records of one flow.
        """
        places = _heavy_rows(slab.rows)
        if not len(places):
            return slab, self
        rows = layout.take(slab.rows, places)
        now, same_flow = self._follow(rows, slab.step, longest)
        votes = self._votes_after(rows, now.gaps, same_flow, longest, settings)
        after = type(self)(self._joined_by(now, slab.step, longest, shortfall), votes)
        steps = np.where(_in_a_crowd(rows), 1, _durations(now.gaps, after.interval(settings)))
        return replace(slab, rows=layout.spread_over(slab.rows, places, steps)), after

    def _follow(self, rows: layout.Rows, step: int, longest: int) -> tuple[LastRecords, Mask]:
        """The rows as the latest records of their streams, and which go on with the same single flow."""
        keys, packets, ports = layout.stream_keys(rows), _record_packets(rows), rows[:, layout.PORTS]
        gaps, same_flow = np.full((len(rows), _GAPS), _UNKNOWN, np.intp), np.zeros(len(rows), bool)
        places, found = find(self.streams.keys, keys)
        known, before = np.flatnonzero(found), self.streams.take(places[found])
        gap = step - before.steps
        goes_on = (gap > 0) & (gap <= longest) & (packets[known] <= _ALIKE * before.packets)
        gaps[known[goes_on]] = np.column_stack([gap, before.gaps[:, :-1]])[goes_on]
        same_flow[known] = goes_on & (ports[known] == before.ports)
        now = LastRecords(keys, np.full(len(rows), step, np.intp), packets, ports, gaps)
        return now, same_flow & layout.has_one_connection(rows)

    def _votes_after(
        self, rows: layout.Rows, gaps: Indices, same_flow: Mask, longest: int, settings: DetectorSettings
    ) -> Floats:
        interval, samples = gaps.max(axis=1), _record_packets(rows) / layout.unpack_timing(rows)[1]
        # With a sample a second, a flow was not exported for falling silent.
        unbroken = same_flow & (samples >= interval * settings.step)
        # One short gap may be that to a second router's record of the flow.
        voters = unbroken & ((gaps[:, 1] != _UNKNOWN) | (interval >= self.interval(settings)))
        if not voters.any():
            return self.votes
        votes = sum_by(interval[voters], np.minimum(samples[voters], _MOST_VOTES), longest + 1)
        return votes + (self.votes * settings.memory(_VOTE_SECONDS) if len(self.votes) else 0.0)

    def _joined_by(self, now: LastRecords, step: int, longest: int, shortfall: Shortfall) -> LastRecords:
        """These streams and those of the present step; the heaviest, if there are too many."""
        age = step - self.streams.steps
        waiting = (age > 0) & (age < longest) & ~is_in(self.streams.keys, now.keys)
        earlier = self.streams.take(np.flatnonzero(waiting))
        both = LastRecords._make(map(np.concatenate, zip(earlier, now, strict=True)))
        kept = largest(both.packets, MAX_STREAMS)
        shortfall[Bound.UNTIMED_STREAMS] += len(both.keys) - len(kept)
        return both.take(kept[both.keys[kept].argsort(kind="stable")])


def overtaken_by(slab: Slab, flows: layout.Rows, ended: Indices) -> Mask:
    """The untimed `flows`, exported in the steps `ended`, to which the slab has a sequel."""
    fresh = layout.take(slab.rows, np.flatnonzero(layout.are_untimed(slab.rows)))
    keys = layout.stream_keys(fresh)
    order = keys.argsort()
    places, found = find(keys[order], layout.stream_keys(flows))
    overtaken: Mask = found & layout.are_untimed(flows) & (ended < slab.step)
    held = np.flatnonzero(overtaken)
    earlier, later = layout.take(flows, held), layout.take(fresh, order[places[held]])
    overtaken[held] = _is_sequel(earlier, later, slab.step - ended[held])
    return overtaken


def _is_sequel(earlier: layout.Rows, later: layout.Rows, gaps: Indices) -> Mask:
    """For pairs of rows of one stream, `gaps` steps apart: whether the later takes the other's place.

    Otherwise they are parallel flows, and add up.
    """
    pace = Amounts(layout.counts(later).T).packets / Amounts(layout.counts(earlier).T).packets
    lasted = layout.unpack_timing(later)[0].astype(np.intp)
    follows = (gaps >= lasted - 1) & (pace >= 1 / _ALIKE)
    # A flow's last record comes early, and holds only what was left.
    same_flow = layout.has_one_connection(later) & (later[:, layout.PORTS] == earlier[:, layout.PORTS])
    ends = same_flow & ((2 * gaps >= lasted) | (pace < _SLACKENED))
    sequels: Mask = follows | ends
    return sequels


def _heavy_rows(rows: layout.Rows) -> Indices:
    """The untimed rows in which one flow alone is large enough to make a spike."""
    places = layout.are_untimed(rows).nonzero()[0]
    if not len(places):
        return places
    untimed = layout.take(rows, places)
    packets, (_, sampling) = layout.unpack_heaviest(untimed), layout.unpack_timing(untimed)
    return places[(packets > _FEW_SAMPLES * sampling) & (packets >= _LEAST_PACKETS)]


def _durations(gaps: Indices, interval: int) -> Indices:
    """In steps. A gap longer than the interval was a pause, unless it repeats, as with a slower exporter."""
    ordered = np.sort(np.where(gaps == _UNKNOWN, interval, gaps), axis=1)
    steps: Indices = np.minimum(ordered[:, -1], np.maximum(ordered[:, -2], interval))
    return steps


def _in_a_crowd(rows: layout.Rows) -> Mask:
    """The rows of several flows that are each a small part of all such rows to their host."""
    several = ~layout.has_one_connection(rows)
    hosts, packets = run_starts(*rows[:, layout.DST].T).cumsum() - 1, _record_packets(rows) * several
    crowded: Mask = several & (_CROWD * packets <= np.bincount(hosts, packets)[hosts])
    return crowded


def _record_packets(rows: layout.Rows) -> Floats:
    return Amounts(layout.counts(rows).T).record_packets
