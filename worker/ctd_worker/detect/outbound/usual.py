"""What each local host usually sends, by kind. Events tell it, and filters must spare it."""

import numpy as np

from ctd_worker.detect.arrays import Floats
from ctd_worker.detect.baselines.table import StoredTable, Table
from ctd_worker.detect.baselines.usual_rates import MEAN_SECONDS, UsualMix
from ctd_worker.detect.measure.cells import cell_keys
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network
from ctd_worker.detect.quantities import Rates
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices, address_keys, distinct
from ctd_worker.steps.kinds import KIND_MASK

MAX_CELLS = 50_000
NOTABLE_PPS = 1.0
"""A slower kind gets no entry."""
NOTHING_SENT = Table.empty(len(Rates.NAMES))


class UsualSending:
    def __init__(self, settings: DetectorSettings, stored: StoredTable) -> None:
        self._kept = settings.memory(MEAN_SECONDS)
        self.table = Table(stored, MAX_CELLS, self._worth)

    def learn(self, streams: Streams, tick: int) -> None:
        keys, cells = distinct(cell_keys(streams.source_keys, streams.kind.number))
        now, entries = streams.rates.summed_by(cells, len(keys)), self.table.read(keys)
        mean = entries.values * self._kept ** (tick - entries.written) + (1 - self._kept) * now.lines
        self.table.write(entries, mean, tick, now.packets >= NOTABLE_PPS)

    def mix_of(self, host: Network, tick: int) -> UsualMix:
        """As of the end of this tick."""
        first, last = cell_keys(address_keys(host.address), np.array([0, KIND_MASK]))
        keys = self.table.keys
        entries = self.table.read(keys[keys.searchsorted(first) : keys.searchsorted(last, "right")])
        # The means started from 0, which weighs on them until the memory has filled.
        weights = self._kept ** (tick - entries.written) / (1 - self._kept ** max(tick, 1))
        return UsualMix((entries.keys & KIND_MASK).view(np.int64), entries.values * weights)

    def _worth(self, values: Floats, idle: Indices) -> Floats:
        worth: Floats = Rates(values).packets * self._kept**idle
        return worth
