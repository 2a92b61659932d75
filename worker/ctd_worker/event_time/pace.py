"""Keeps partitions abreast in a backlog, so that the steps waiting for the slowest stay few."""

from collections import defaultdict

from ctd_worker.event_time.parcel import BLOCK_RECORDS

LEAD_RECORDS = 600_000
"""Records, over all partitions, that may be read ahead of the slowest partition's event time."""


class Pace:
    """Decides which partitions to pause. The slowest is never paused, so reading cannot lock up."""

    def __init__(self) -> None:
        self._ahead: defaultdict[int, list[tuple[float, int]]] = defaultdict(list)
        self._paused: set[int] = set()

    def note(self, partition: int, mark: float, records: int) -> None:
        """A block has brought the partition to event time `mark`."""
        earlier = [(min(time, mark), count) for time, count in self._ahead[partition]]
        self._ahead[partition] = [*earlier, (mark, records)]

    def forget(self, partition: int) -> None:
        self._ahead.pop(partition, None)
        self._paused.discard(partition)

    def paused(self, slowest: float) -> set[int]:
        """The partitions to leave unread for now, given the slowest one's event time."""
        allowed = max(LEAD_RECORDS // max(len(self._ahead), 1), 2 * BLOCK_RECORDS)
        for partition, blocks in self._ahead.items():
            blocks[:] = [(time, count) for time, count in blocks if time > slowest]
            lead = sum(count for _, count in blocks)
            # A pause throws away what was prefetched, so it lasts until half the lead is used up.
            if lead > allowed:
                self._paused.add(partition)
            elif lead <= allowed // 2:
                self._paused.discard(partition)
        return self._paused
