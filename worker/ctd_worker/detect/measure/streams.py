"""A selection of a step's streams, with named columns."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, group_totals, ratio
from ctd_worker.detect.measure.inflow import Inflow
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.detect.quantities import Amounts, Rates
from ctd_worker.flows.records import Addresses
from ctd_worker.steps import rows as layout
from ctd_worker.steps.keys import Indices, Keys, distinct


class Spans(NamedTuple):
    """The least and the greatest value in each stream, both included."""

    least: NDArray[np.int64]
    most: NDArray[np.int64]

    def take(self, chosen: Mask) -> "Spans":
        return Spans(self.least[chosen], self.most[chosen])


class Streams:
    """A stream is what one source sends to one host in one kind of traffic, in one step.

    Each property is an array with a value for each stream. Masks combine with `&`, `|` and `~`.
    """

    def __init__(self, inflow: Inflow, places: Indices) -> None:
        """`places` are ascending positions in the inflow."""
        self.inflow, self.places = inflow, places

    def __len__(self) -> int:
        return len(self.places)

    def where(self, chosen: Mask) -> "Streams":
        return Streams(self.inflow, self.places[chosen])

    @cached_property
    def kind(self) -> KindColumns:
        return KindColumns(self.inflow.kind.number[self.places])

    @cached_property
    def amounts(self) -> Amounts:
        return self.inflow.amounts[self.places]

    @cached_property
    def rates(self) -> Rates:
        return self.inflow.rates[self.places]

    @property
    def packets(self) -> Floats:
        """In this step, scaled up for sampling."""
        return self.inflow.amounts.packets[self.places]

    @property
    def hosts(self) -> Indices:
        """The number of the host that it goes to, in this step."""
        return self.inflow.hosts[self.places]

    @property
    def destinations(self) -> Addresses:
        return self.inflow.host_addresses[self.hosts]

    @property
    def sources(self) -> Addresses:
        return self.inflow.rows[self.places, layout.SRC]

    @property
    def source_keys(self) -> Keys:
        """A number that stands for the source's address."""
        return self.inflow.source_keys[self.places]

    @property
    def source_share(self) -> Floats:
        """Its part of one source: the streams from one source to one host add up to 1, times `scale`."""
        return self.inflow.source_share[self.places]

    @property
    def scale(self) -> Floats:
        """How many streams it stands for: more than 1 where the step had too many pairs to keep."""
        return self.inflow.scale[self.places]

    @property
    def sampling(self) -> Floats:
        """The exporter saw one packet in so many."""
        return self.inflow.sampling[self.places]

    @property
    def samples(self) -> Floats:
        """The packets in one step that the exporter really saw."""
        return self.inflow.samples[self.places]

    @property
    def record_samples(self) -> Floats:
        """The same over all the steps that its records cover."""
        samples: Floats = self.samples * np.maximum(self.lasted, 1)
        return samples

    @property
    def lasted(self) -> Indices:
        """The steps that its records cover; 0 if they fit in one."""
        return self.inflow.lasted[self.places]

    @property
    def fresh(self) -> Mask:
        """Its record came in this step. The others are long flows that are taken to be still running."""
        return self.inflow.fresh[self.places]

    @property
    def age(self) -> Indices:
        """The steps since its record came."""
        return self.inflow.age[self.places]

    @property
    def one_connection(self) -> Mask:
        """All of its records had the same ports."""
        return self.inflow.one_connection[self.places]

    @property
    def seen_often(self) -> Mask:
        """Its records hold enough sampled packets to show a connection."""
        return self.inflow.seen_often[self.places]

    @property
    def one_size(self) -> Mask:
        """All of its packets have the same length, as far as the records show."""
        smallest, largest = self.sizes
        same: Mask = (smallest == largest) & (np.abs(self.mean_size - smallest) < 1e-6)
        return same

    @property
    def mean_size(self) -> Floats:
        """Bytes; 0 where records have no byte counts."""
        size: Floats = ratio(self.amounts.record_bytes, self.amounts.record_packets)
        return size

    @cached_property
    def _rows(self) -> layout.Rows:
        return layout.take(self.inflow.rows, self.places)

    @cached_property
    def _spans(self) -> dict[str, Spans]:
        names = ("source_ports", "destination_ports", "sizes")
        return {name: Spans(*ends) for name, ends in zip(names, layout.unpack_spans(self._rows), strict=True)}

    @property
    def source_ports(self) -> Spans:
        return self._spans["source_ports"]

    @property
    def destination_ports(self) -> Spans:
        return self._spans["destination_ports"]

    @property
    def sizes(self) -> Spans:
        """The mean size of a packet in each of its records, in bytes."""
        return self._spans["sizes"]

    @property
    def main_source_port(self) -> NDArray[np.uint16]:
        """That of its heaviest record, as are the `tcp_flags`."""
        _, port, _, _ = layout.unpack_service(self._rows)
        return port

    @property
    def tcp_flags(self) -> NDArray[np.uint8]:
        _, _, _, flags = layout.unpack_service(self._rows)
        return flags

    def host_totals(self, values: NDArray[Any]) -> Floats:
        """For each stream, the sum of `values` over the streams that go to the same host."""
        return group_totals(self.hosts, values)

    def count_sources(self) -> float:
        """The distinct sources that a step's records show, under sampling fewer than really send."""
        if not len(self):
            return 0.0
        _, sources = distinct(self.source_keys)
        present = np.minimum(np.bincount(sources, self.inflow.weight[self.places]), 1)
        return float(present.sum() * self.scale.mean())
