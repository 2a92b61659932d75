"""The gauges of open incidents: of all, by customer, and one by one."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from operator import attrgetter

from prometheus_client import CollectorRegistry, Gauge

from ctd_worker.bound_watch import BoundWatch
from ctd_worker.bounds import Bound
from ctd_worker.detect.status import OpenIncident

INCIDENTS_SHOWN = 200
"""Only so many incidents get series, and so alerts, of their own. The totals by customer count all."""
_CUSTOMERS_NAMED = 3

_Labels = tuple[str, ...]
_Reading = Callable[[Sequence[OpenIncident]], float | None]
"""None leaves the series out."""


class IncidentMetrics:
    def __init__(self, registry: CollectorRegistry, bounds: BoundWatch) -> None:
        self._bounds = bounds
        self._latest: Sequence[OpenIncident] = []
        self._left_out = 0
        self._active = Gauge(
            "ctd_active_incidents", "Incidents that have started and not ended.", registry=registry
        )
        self._doubtful = Gauge(
            "ctd_doubtful_incidents", "Open incidents whose traffic may be wanted.", registry=registry
        )

        self._each = _GaugeSet(registry, ("victim", "vector", "customer", "direction", "attacker"))
        # This comes first, because a scrape that finds a rate must find the doubt that goes with it.
        self._each.add(
            "ctd_incident_doubtful",
            "1 while an open incident's traffic may be wanted, else 0.",
            _total("doubtful"),
        )
        for field, meaning in {
            "packets_per_second": "Packet rate of an open incident; 0 while its attack has stopped.",
            "bits_per_second": "Bit rate of an open incident, likewise.",
            "sources": "Sources per step of an open incident, likewise.",
            "peak_packets_per_second": "Highest packet rate of an open incident so far.",
            "peak_bits_per_second": "Highest bit rate of an open incident so far.",
        }.items():
            self._each.add(f"ctd_incident_{field}", meaning, _total(field))
        self._each.add(
            "ctd_incident_dropped_ratio",
            "The part of an open incident's attack that the routers report as dropped, where any says.",
            lambda incidents: incidents[0].dropped_share,
        )

        self._by_customer = _GaugeSet(registry, ("customer", "direction"))
        self._by_customer.add("ctd_customer_incidents", "A customer's open incidents.", len)
        for field, meaning in {
            "packets_per_second": "Packet rate of all of a customer's open incidents.",
            "bits_per_second": "Bit rate of all of a customer's open incidents.",
        }.items():
            self._by_customer.add(f"ctd_customer_incident_{field}", meaning, _total(field))

    def show(self, incidents: Sequence[OpenIncident]) -> None:
        """Set every gauge from all the open incidents of this process."""
        if incidents == self._latest:
            return
        self._latest = incidents
        self._active.set(len(incidents))
        self._doubtful.set(sum(incident.doubtful for incident in incidents))

        by_customer: defaultdict[_Labels, list[OpenIncident]] = defaultdict(list)
        for incident in incidents:
            by_customer[_customer_label(incident), incident.direction].append(incident)
        self._by_customer.show(by_customer)

        self._each.show(
            {
                (each.victim, each.vector, _customer_label(each), each.direction, each.attacker): [each]
                for each in _by_importance(incidents)[:INCIDENTS_SHOWN]
            }
        )
        left_out = max(len(incidents) - INCIDENTS_SHOWN, 0)
        self._bounds.reached(Bound.INCIDENT_SERIES, left_out - self._left_out)
        self._left_out = left_out


class _GaugeSet:
    """Gauges with the same labels, whose series come and go together."""

    def __init__(self, registry: CollectorRegistry, labels: _Labels) -> None:
        self._registry = registry
        self._labels = labels
        self._gauges: list[tuple[Gauge, _Reading]] = []
        self._shown: set[_Labels] = set()

    def add(self, name: str, meaning: str, reading: _Reading) -> None:
        self._gauges.append((Gauge(name, meaning, self._labels, registry=self._registry), reading))

    def show(self, groups: Mapping[_Labels, Sequence[OpenIncident]]) -> None:
        for gauge, reading in self._gauges:
            for labels, incidents in groups.items():
                if (value := reading(incidents)) is None:
                    _remove(gauge, labels)
                else:
                    gauge.labels(*labels).set(value)
        for gauge, _ in reversed(self._gauges):
            for labels in self._shown - groups.keys():
                _remove(gauge, labels)
        self._shown = set(groups)


def _remove(gauge: Gauge, labels: _Labels) -> None:
    with suppress(KeyError):  # Older clients raise it for a series that is not there.
        gauge.remove(*labels)


def _total(field: str) -> _Reading:
    return lambda incidents: sum(map(attrgetter(field), incidents))


def _customer_label(incident: OpenIncident) -> str:
    """A carpet may cover hundreds of customers, of whom a page can name only a few."""
    named, others = incident.customers[:_CUSTOMERS_NAMED], incident.customers[_CUSTOMERS_NAMED:]
    return ", ".join(named) + (f" and {len(others)} more" if others else "")


def _by_importance(incidents: Sequence[OpenIncident]) -> list[OpenIncident]:
    """Attacks before doubts, and each customer's heaviest before anyone's second.

    They are weighed by their peaks. An attack that lost its series in a pause would page again on its return.
    """
    places: Counter[tuple[bool, tuple[str, ...]]] = Counter()

    def rank(incident: OpenIncident) -> tuple[bool, int]:
        heavier = places[incident.doubtful, incident.customers]
        places[incident.doubtful, incident.customers] += bool(incident.customers)
        return incident.doubtful, heavier

    heaviest_first = sorted(incidents, key=lambda incident: -incident.peak_packets_per_second)
    return sorted(heaviest_first, key=rank)
