"""Putting the operator's names on what a detector reports. No verdict depends on a name."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate

import msgspec

from ctd_worker.bounds import Bound, Shortfall
from ctd_worker.detect.customers import Customers
from ctd_worker.detect.events import Event
from ctd_worker.detect.labels import Label, Labels
from ctd_worker.detect.networks import Network
from ctd_worker.detect.status import OpenIncident

MOST_NAME_BYTES = 50_000
"""Of one event's names, as JSON. With the longest list of attackers, it still fits in a Kafka message."""
_MOST_REMEMBERED = 1000


class Namer:
    """A carpet may cover thousands of rows, so the names of the latest addresses are remembered."""

    def __init__(self, customers: Customers, labels: Iterable[Label] = ()) -> None:
        self._customers, self._labels = customers, Labels(labels)
        self._names: dict[str, list[str]] = {}
        self.shortfall = Shortfall()

    def event(self, event: Event) -> Event:
        """An event that has names keeps them."""
        event = self._labels.applied_to(event)
        local = event.attackers[:1] if event.direction == "outgoing" else [event.victim]
        if event.customers or not (self._customers and local):
            return event
        return msgspec.structs.replace(event, customers=self._names_in(local[0]))

    def incident(self, incident: OpenIncident) -> OpenIncident:
        if not self._customers:
            return incident
        return replace(incident, customers=tuple(self._names_in(incident.attacker or incident.victim)))

    def _names_in(self, network: str) -> list[str]:
        if network not in self._names:
            if len(self._names) >= _MOST_REMEMBERED:
                self._names.clear()
            names = self._customers.names_in(Network.parse(network))
            sizes = accumulate(len(msgspec.json.encode(name)) + 1 for name in names)
            kept = self._names[network] = names[: sum(size <= MOST_NAME_BYTES for size in sizes)]
            self.shortfall[Bound.CUSTOMER_NAMES] += len(names) - len(kept)
        return self._names[network]
