"""What a batch of values decodes to, and how that is gathered."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ctd_worker.flows.diagnose import impostor
from ctd_worker.flows.meaning.fields import Fields
from ctd_worker.flows.meaning.interpret import interpret
from ctd_worker.flows.readers.reader import Reader, Refusal
from ctd_worker.flows.records import Flows
from ctd_worker.flows.rejects import Reject
from ctd_worker.flows.settings import InputSettings


@dataclass(frozen=True, slots=True)
class Decoded:
    """Every record of a batch is in exactly one of the first four fields. Both lists are in input order."""

    flows: Flows
    rejects: list[Reject]
    non_flow: int
    """Sound records that tell of no traffic between two hosts: markers, option records, ARP, other logs."""
    excluded: int
    """Records from exporters that are left out."""
    format: str | None
    """That of most records; None if none was recognised."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Values with their places in the input."""

    values: Sequence[bytes]
    places: NDArray[np.int64]
    """Shape (n, levels): the origin, then the value's index in each container that it came out of."""

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Sequence[int]) -> "Batch":
        return Batch([self.values[row] for row in rows], self.places[list(rows)])

    def without(self, rows: Sequence[int]) -> "Batch":
        """All but some rows, which ascend."""
        if not rows:
            return self
        values = list(self.values)
        for row in reversed(rows):
            del values[row]
        return Batch(values, np.delete(self.places, rows, axis=0))


class Tally:
    """Gathers the outcomes of a batch's records, which are read format by format, back into input order."""

    def __init__(self, settings: InputSettings) -> None:
        self.non_flow = 0
        self._settings = settings
        self._excluded = 0
        self._parts: list[tuple[Flows, NDArray[np.int64]]] = []
        self._rejects: list[tuple[list[int], Reject]] = []
        self._formats: Counter[str] = Counter()

    def attempt(self, reader: Reader, batch: Batch) -> dict[int, Refusal | None]:
        """Take in what the reader can read of the batch, and return the rest."""
        columns, unread = reader.read(batch.values)
        rows = np.delete(np.arange(len(batch)), list(unread))
        if len(rows):
            fields = Fields(reader.format, columns, len(rows))
            result = interpret(fields, self._settings)
            self._parts.append((result.flows, batch.places.take(rows[result.flows.origin], axis=0)))
            self.non_flow += result.non_flow
            self._excluded += result.excluded
            self._formats[reader.format.name] += len(rows)
            for row, fault in fields.faults.items():
                self.refuse(batch, rows[row], impostor(batch.values[rows[row]]) or Refusal(*fault))
        return unread

    def read(self, reader: Reader, batch: Batch) -> None:
        """Take in a batch that is known to be the reader's."""
        for row, refusal in self.attempt(reader, batch).items():
            if refusal is None:
                self.non_flow += 1
            else:
                self.refuse(batch, row, refusal)

    def refuse(self, batch: Batch, row: int, refusal: Refusal, *, tombstone: bool = False) -> None:
        place = batch.places[row].tolist()
        self._rejects.append((place, Reject(place[0], *refusal, None if tombstone else batch.values[row])))

    def result(self) -> Decoded:
        parts = [replace(flows, origin=places[:, 0].copy()) for flows, places in self._parts]
        flows = parts[0] if len(parts) == 1 else Flows.concatenate([_NO_FLOWS, *parts])
        if len(parts) > 1:
            flows = flows.take(np.lexsort(np.concatenate([places for _, places in self._parts]).T[::-1]))
        rejects = [reject for _, reject in sorted(self._rejects, key=lambda entry: entry[0])]
        commonest = max(self._formats, key=self._formats.__getitem__, default=None)
        return Decoded(flows, rejects, self.non_flow, self._excluded, commonest)


_NO_FLOWS = Flows(
    **{name: np.zeros(0) for name in ("ts", "duration", "packets", "bytes", "sampling_rate")},
    src=np.zeros((0, 2), np.uint64),
    dst=np.zeros((0, 2), np.uint64),
    proto=np.zeros(0, np.uint8),
    sport=np.zeros(0, np.uint16),
    dport=np.zeros(0, np.uint16),
    tcp_flags=np.zeros(0, np.uint8),
    origin=np.zeros(0, np.int64),
)
