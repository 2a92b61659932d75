"""What one victim received around an incident, in all and from a sample of its sources."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.addresses import parse_addresses
from ctd_worker.report.arrivals import Arrivals, address_range
from ctd_worker.report.step_table import StepTable
from ctd_worker.steps.keys import Keys, address_keys

_COLUMNS = 160
_EARLIER_SOURCES = 256
_FIRST_ATTACKERS = 64
_SOURCES = 1280


class Recording:
    """Follows a victim from the earliest step of `history` on.

    Some sources from before the attack and the heaviest first attackers are always kept. The other rows
    go to the smallest keys: a uniform sample, in which a source has its whole past.
    """

    def __init__(self, victim: str, began: int, attackers: list[str], history: Sequence[Arrivals]) -> None:
        """`began` is the attack's first step. `history` ascends, and ends with the step of the alarm."""
        self._network = address_range(victim)
        self.first_step = history[0].slab.step
        self.totals = StepTable(3, _COLUMNS)
        """Packets, bits and sources a step."""
        self.cells = StepTable(_SOURCES, _COLUMNS, np.float32)
        """Packets a step, a row for each of `keys`."""
        # A ramp's first attackers arrive before it is noticed, so the steps just before it do not count.
        calm_until = began - (began - self.first_step) // 3
        earlier = [each.at(self._network)[1] for each in history if each.slab.step < calm_until]
        known = np.unique(np.concatenate([np.empty(0, np.uint64), *earlier]))
        first_attackers = _keys_of(attackers[:_FIRST_ATTACKERS])
        self._earlier = np.union1d(known[:_SOURCES], np.intersect1d(known, first_attackers))
        self._pinned = np.union1d(known[:_EARLIER_SOURCES], first_attackers)
        self.keys = self._pinned
        """Ascending."""
        self._named = np.empty(0, np.uint64)
        for arrivals in history:
            self.add(arrivals)

    @property
    def named(self) -> NDArray[np.bool_]:
        """For each of `keys`, whether an event listed it."""
        return np.isin(self.keys, self._named)

    @property
    def seen_before(self) -> NDArray[np.bool_]:
        return np.isin(self.keys, self._earlier)

    def name(self, attackers: list[str]) -> None:
        self._named = np.intersect1d(np.union1d(self._named, _keys_of(attackers)), self.keys)

    def add(self, arrivals: Arrivals) -> None:
        totals, keys, packets = arrivals.at(self._network)
        self._admit(keys[:_SOURCES])
        column = np.zeros(_SOURCES)
        _, rows, present = np.intersect1d(self.keys, keys, assume_unique=True, return_indices=True)
        column[rows] = packets[present]
        position = arrivals.slab.step - self.first_step
        self.totals.record(position, totals)
        self.cells.record(position, column)

    def _admit(self, candidates: Keys) -> None:
        sampled = np.setdiff1d(np.union1d(self.keys, candidates), self._pinned, assume_unique=True)
        keys = np.union1d(self._pinned, sampled[: _SOURCES - len(self._pinned)])
        if not np.array_equal(keys, self.keys):
            _, new_rows, old_rows = np.intersect1d(keys, self.keys, assume_unique=True, return_indices=True)
            values = np.zeros_like(self.cells.values)
            values[new_rows] = self.cells.values[old_rows]
            self.keys, self.cells.values = keys, values


def _keys_of(addresses: list[str]) -> Keys:
    return address_keys(parse_addresses(addresses))
