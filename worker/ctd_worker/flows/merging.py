"""Several streams of flows, each roughly in time order, as one."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ctd_worker.flows.records import Flows


def earliest(flows: Flows) -> float:
    """Minus infinity where no record has a time."""
    times = flows.ts[~np.isnan(flows.ts)]
    return float(times.min()) if len(times) else -math.inf


def merge_by_time(streams: Sequence[tuple[float, Iterable[Flows]]]) -> Iterator[Flows]:
    """Each stream comes with the `earliest` of its first batch, and is left unopened until then.

    Sorted streams give a sorted result. Memory holds about two batches of each stream that is open.
    """
    clocks = [(start, index, iter(stream)) for index, (start, stream) in enumerate(streams)]
    heapq.heapify(clocks)
    held: list[Flows] = []
    fresh = waiting = 0
    while clocks:
        clock, index, stream = heapq.heappop(clocks)
        if (batch := next(stream, None)) is not None:
            heapq.heappush(clocks, (_middle(batch, clock), index, stream))
            held.append(batch)
            fresh += len(batch)
        # Sorting again only when as much has come as was left keeps the cost linear in the records.
        if held and (not clocks or 2 * fresh >= waiting):
            flows = Flows.concatenate(held)
            times = np.nan_to_num(flows.ts, nan=-math.inf)
            order = np.argsort(times, kind="stable")
            due = int(np.searchsorted(times[order], clocks[0][0] if clocks else math.inf, "right"))
            held, fresh, waiting = [flows.take(order[due:])], 0, len(flows) - due
            if due:
                yield flows.take(order[:due])


def _middle(batch: Flows, otherwise: float) -> float:
    """How far a stream has surely come. A few wrong times cannot move it."""
    times = batch.ts[~np.isnan(batch.ts)]
    return float(np.quantile(times, 0.5, method="lower")) if len(times) else otherwise
