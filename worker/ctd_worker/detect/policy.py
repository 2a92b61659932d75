"""What the operator set: which traffic is watched, and from what size it is an attack.

Each step is given the policy, and nothing keeps it, so it may differ from one step to the next.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask
from ctd_worker.detect.customers import NO_CUSTOMERS, Customers
from ctd_worker.detect.expected import Expectations
from ctd_worker.detect.networks import HOST_LENGTH, Network, NetworkTable
from ctd_worker.detect.quantities import NO_LIMIT, Limit, Line, Stack
from ctd_worker.detect.settings import DetectorSettings, PolicyRates, RateLimit
from ctd_worker.flows.records import Addresses
from ctd_worker.steps.keys import Indices

DEFAULT_FLOOR = Limit(packets=10_000.0, bits=100e6)
"""The least rise that is a flood. The packets are a dozen samples in 5 s at 1:4,096, and the least that
troubles a small host. The bits are the size of a small customer's link."""
DEFAULT_CERTAIN_BITS = 3e9
"""A second. Few transfers without a handshake are faster, and few links bear such a rise."""
FLOORS_FOR_EACH_WIDENING = 2.0
"""A /24 needs this many times a host's floor, a /20 as many times that, and so on, since scans and
background noise add up in a prefix."""
CONNECTIONS_FOR_EACH_SOURCE = 2.5
"""A second. Times `--min-sources`, it is the least rise in new connections that is an attack."""
USUAL_SWING = 1.0
"""The share by which traffic may exceed its mean without counting: ordinary traffic doubles now and then."""


class Limits(Stack):
    """Many of `Limit`."""

    packets = Line()
    bits = Line()

    def at(self, place: int) -> Limit:
        return Limit(float(self.packets[place]), float(self.bits[place]))


@dataclass(frozen=True, slots=True)
class TargetPolicy:
    """The policy as it applies to one host or prefix."""

    floor: Limit
    """The least rise that is a flood, for this target's network and width, at this sensitivity."""
    set_floor: Limit | None
    """The floor as the operator wrote it, if one covers this target."""
    ceiling: Limit
    source_floor: float
    """The least rise in one host's suspect sources that is a crowd."""
    min_sources: int
    """The same, before the sensitivity is applied."""
    connection_floor: float
    """The least rise in new connections a second that is an attack."""


class Policy:
    def __init__(self, settings: DetectorSettings) -> None:
        self.settings = settings
        self.expected = Expectations(settings.expected)
        self.sensitivity = settings.sensitivity
        self.source_floor = settings.min_sources / settings.sensitivity
        self.connection_floor = CONNECTIONS_FOR_EACH_SOURCE * self.source_floor
        self.usual_margin = 1 + USUAL_SWING / settings.sensitivity
        """A rise is measured from this many times the usual."""
        self.certain_bits = settings.certain_rate or DEFAULT_CERTAIN_BITS
        customers, policies = settings.customers, settings.policies
        self._floors = _LimitTable(settings.floors, customers, {each.name: each.floor for each in policies})
        self._ceilings = _LimitTable(
            settings.ceilings, customers, {each.name: each.ceiling for each in policies}
        )
        self.has_floors, self.has_ceilings = (
            self._floors.lowest != NO_LIMIT,
            self._ceilings.lowest != NO_LIMIT,
        )
        self.lowest_floor = Limit(*map(min, self._floors.lowest, DEFAULT_FLOOR)).times(1 / self.sensitivity)
        self.lowest_ceiling = self._ceilings.lowest
        self._min_sources = settings.min_sources
        self._protect = NetworkTable(settings.protect)
        self._ignore = NetworkTable(settings.ignore)
        self._trust = NetworkTable(settings.trust)

    def watches(self, hosts: Addresses, host_of_stream: Indices, sources: Addresses) -> Mask:
        """Which streams go to a host that may be a victim, from a source that is not trusted."""
        if not (self._ignore or self._protect or self._trust):
            return np.ones(len(sources), bool)
        may_be_victims = self.protects(hosts) & ~self._ignore.holds(hosts)
        watched: Mask = may_be_victims[host_of_stream] & ~self._trust.holds(sources)
        return watched

    def protects(self, hosts: Addresses) -> Mask:
        return self._protect.holds(hosts) if self._protect else np.ones(len(hosts), bool)

    def exempts(self, addresses: Addresses, lengths: Indices | int = HOST_LENGTH) -> Mask:
        """Which addresses, or whole prefixes of these lengths, are trusted or ignored."""
        return (self._trust.match(addresses, lengths) >= 0) | (self._ignore.match(addresses, lengths) >= 0)

    def trusts(self, sources: Addresses) -> Mask:
        return self._trust.holds(sources)

    def protected_parts(self, victim: Network) -> list[Network]:
        return _parts_in(victim, self.settings.protect) if self._protect else [victim]

    def ignores_all_of(self, victim: Network) -> bool:
        return sum(part.size for part in _parts_in(victim, self.settings.ignore)) == victim.size

    def host_floors(self, addresses: Addresses, lengths: Indices | int = HOST_LENGTH) -> Limits:
        """A host's floor in each of these prefixes, by the narrowest networks that hold all of one."""
        given = self._floors.limits(addresses, lengths).lines
        return Limits(np.where(np.isinf(given), np.array(DEFAULT_FLOOR)[:, None], given))

    def floors(self, addresses: Addresses, lengths: Indices | int, widenings: Indices) -> Limits:
        """`TargetPolicy.floor` for many targets."""
        factors = np.asarray(FLOORS_FOR_EACH_WIDENING**widenings)
        return self.host_floors(addresses, lengths) * factors / self.sensitivity

    def ceilings(self, hosts: Addresses) -> Limits:
        return self._ceilings.limits(hosts, HOST_LENGTH)

    def of_target(self, network: Network, widening: int) -> TargetPolicy:
        address = network.address
        given = self._floors.limits(address, network.length).at(0)
        return TargetPolicy(
            floor=self.floors(address, network.length, np.array([widening])).at(0),
            set_floor=None if given == NO_LIMIT else given,
            ceiling=self.ceilings(address).at(0) if network.is_host else NO_LIMIT,
            source_floor=self.source_floor,
            min_sources=self._min_sources,
            connection_floor=self.connection_floor,
        )


def _parts_in(victim: Network, networks: Sequence[str]) -> list[Network]:
    """The prefixes of the victim that lie in these networks. None of them overlaps another."""
    parts: list[Network] = []
    for network in sorted(each for each in _parsed(tuple(networks)) if each.overlaps(victim)):
        if not (parts and parts[-1].overlaps(network)):
            parts.append(network if network.length > victim.length else victim)
    return parts


@lru_cache(maxsize=2)
def _parsed(networks: tuple[str, ...]) -> list[Network]:
    return list(map(Network.parse, networks))


class _LimitTable:
    """Rates by network. Each unit is looked up by itself, so a rate in bits never hides one in packets."""

    def __init__(
        self, limits: Sequence[RateLimit], customers: Customers, by_policy: Mapping[str, PolicyRates]
    ) -> None:
        used = [by_policy.get(name, PolicyRates()) for name in customers.policy_names]
        self._customers = customers if any(used) else NO_CUSTOMERS
        self._packets = _RatesOfOneUnit(
            {limit.network: limit.pps for limit in limits if limit.pps},
            customers,
            [each.pps for each in used],
        )
        self._bits = _RatesOfOneUnit(
            {limit.network: limit.bps for limit in limits if limit.bps},
            customers,
            [each.bps for each in used],
        )
        self.lowest = Limit(self._packets.lowest, self._bits.lowest)

    def limits(self, addresses: Addresses, lengths: Indices | int) -> Limits:
        """Those of the narrowest networks that give them and hold each whole prefix, or infinity."""
        rows = self._customers.match(addresses, lengths)
        return Limits.of(
            packets=self._packets.rates(addresses, lengths, rows),
            bits=self._bits.rates(addresses, lengths, rows),
        )


class _RatesOfOneUnit:
    """Each array ends with a value for what matches nothing, which gets the place -1."""

    def __init__(
        self, rates: dict[str, float], customers: Customers, of_policies: list[float | None]
    ) -> None:
        self._networks = NetworkTable(list(rates))
        self._of_network = np.array([*rates.values(), np.inf])
        self._network_lengths = np.array([*(Network.parse(each).length for each in rates), -1])
        of_policy = np.array([rate or np.inf for rate in of_policies])
        self._of_row = np.append(of_policy[customers.policy_of_row], np.inf)
        self._row_lengths = np.append(customers.lengths, -1)
        self.lowest = float(min(self._of_network.min(), self._of_row.min()))

    def rates(self, addresses: Addresses, lengths: Indices | int, rows: Indices) -> Floats:
        """`rows` are the addresses' customers. A policy gives way only to a network narrower than its row."""
        networks, of_row = self._networks.match(addresses, lengths), self._of_row[rows]
        by_policy = np.isfinite(of_row) & (self._row_lengths[rows] >= self._network_lengths[networks])
        return np.where(by_policy, of_row, self._of_network[networks])
