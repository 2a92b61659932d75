"""The paths by which streams came, with those of the long flows that still count."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ctd_worker.detect.arrays import Floats, ratio, spans
from ctd_worker.detect.measure.long_flows import LongFlows
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import Indices, Keys, among, combine, find
from ctd_worker.steps.paths import MAX_BRANCHES, NO_BRANCHES, Branches
from ctd_worker.steps.slab import Slab
from ctd_worker.stored import Part

_MOST_NAMES = 4096
"""Of exporters, and of interfaces. That is several full slabs' worth, and the longest unseen go first."""


class KnownPaths(Part, frozen=True, tag=3):
    """What the rows of recent slabs do not hold themselves."""

    branches: Branches
    """Each stream's key is combined with the step of its slab."""
    exporter_names: dict[int, str]
    interface_names: dict[int, str]

    def with_slabs(self, slabs: Sequence[Slab]) -> Self:
        branches, exporters, interfaces = [self.branches], self.exporter_names, self.interface_names
        for slab in slabs:
            if len(streams := slab.branches.streams):
                branches.append(
                    slab.branches._replace(streams=_dated(streams, np.full(len(streams), slab.step)))
                )
            exporters = _refreshed(exporters, {key: count.name for key, count in slab.exporters.items()})
            interfaces = _refreshed(interfaces, dict(slab.interface_names))
        return type(self)(Branches.join(branches), exporters, interfaces)

    def only_for(self, flows: LongFlows) -> Self:
        """Without the branches that later steps have no use for."""
        if not len(self.branches.streams):
            return self
        _, keys = _split_streams(flows.rows, flows.ended)
        kept = among(self.branches.streams, np.sort(keys)).nonzero()[0][-MAX_BRANCHES:]
        return type(self)(self.branches.take(kept), self.exporter_names, self.interface_names)


NO_PATHS = KnownPaths(NO_BRANCHES, {}, {})


class StreamPaths:
    """Divides the packets of a step's streams among their paths. It does no work until it is asked."""

    def __init__(self, known: KnownPaths, rows: layout.Rows, ended: Indices) -> None:
        """`ended` holds the step of each row's slab."""
        self.known, self._rows, self._ended = known, rows, ended

    def divide(self, places: Indices, packets: Floats) -> tuple[layout.RowPaths, Floats]:
        """The paths of the streams at these places, with repeats, and the part of `packets` on each."""
        first, second = layout.path_words(self._rows, places)
        split = layout.are_split(self._rows, places)
        if not np.count_nonzero(split):
            return layout.unpack_path(first, second), packets
        owners, branches = self._branches
        begins, ends = owners.searchsorted(places[split]), owners.searchsorted(places[split], "right")
        own = branches.take(spans(begins, ends))
        parts = own.packets * packets[split].repeat(ends - begins)
        if not parts.any():
            return layout.unpack_path(first, second), packets
        # Where the slab had no room for all branches, those that it kept stand for the rest.
        parts *= packets[split].sum() / parts.sum()
        first, second = np.append(first[~split], own.first_words), np.append(second[~split], own.second_words)
        return layout.unpack_path(first, second), np.append(packets[~split], parts)

    @cached_property
    def _branches(self) -> tuple[Indices, Branches]:
        """The place of each branch's stream, ascending, and the branches with their shares as `packets`."""
        places, keys = _split_streams(self._rows, self._ended)
        by_key = keys.argsort()
        ranks, found = find(keys[by_key], self.known.branches.streams)
        owners = places[by_key[ranks[found]]]
        order = owners.argsort(kind="stable")
        owners, branches = owners[order], self.known.branches.take(found.nonzero()[0][order])
        shares = ratio(branches.packets, np.bincount(owners, branches.packets)[owners])
        return owners, branches._replace(packets=shares)


def _split_streams(rows: layout.Rows, ended: Indices) -> tuple[Indices, Keys]:
    places = layout.are_split(rows).nonzero()[0]
    return places, _dated(layout.stream_keys(layout.take(rows, places)), ended[places])


def _dated(streams: Keys, steps: Indices) -> Keys:
    return combine(streams, steps.view(np.uint64))


def _refreshed(names: dict[int, str], seen: dict[int, str]) -> dict[int, str]:
    if seen.items() <= names.items():
        return names
    unseen = [(key, name) for key, name in names.items() if key not in seen]
    return dict([*unseen, *seen.items()][-_MOST_NAMES:])
