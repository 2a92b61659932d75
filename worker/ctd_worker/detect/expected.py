"""Traffic that the operator has called a false alarm, and that is expected from then on."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctd_worker.detect.arrays import is_in
from ctd_worker.detect.events import AttackKind, Direction, Event, Traffic
from ctd_worker.detect.networks import Network, NetworkTable
from ctd_worker.flows.records import MAX_SIZE, Addresses
from ctd_worker.steps.keys import Keys, address_keys

MOST_EXPECTED = 1000
FEW_SENDERS = 64
"""More are a crowd, whose members change from day to day."""
EXPECTED_SWING = 2.0
"""Traffic is expected up to this many times the size that it had."""


@dataclass(frozen=True, slots=True)
class ExpectedTraffic:
    incident: str
    """The id of the false alarm."""
    direction: Direction
    local: str
    """The host or prefix that receives it, or that sends it if it is outgoing."""
    kinds: tuple[AttackKind, ...]
    senders: tuple[str, ...]
    """Addresses or prefixes. Empty for any sender."""
    packets: float
    """A second, at its height, in all of the kinds together."""
    usual_packets: float
    """The part of that which the victim had before the incident."""
    sources: float
    """The most that the victim had in a step."""

    def __post_init__(self) -> None:
        if not self.kinds:
            raise ValueError("its event has no attack_kinds")
        if not all(0 <= size <= MAX_SIZE for kind in self.kinds for size in kind.packet_bytes):
            raise ValueError("its event has impossible sizes of packets")
        for network in (self.local, *self.senders):
            Network.parse(network)

    @classmethod
    def taught_by(cls, event: Event, peak: Traffic, local: str) -> "ExpectedTraffic":
        """`event` is the incident's latest, and `peak` the most of all of its events. Raises ValueError."""
        senders: list[str] = []
        if max(event.attacker_count, len(event.attackers)) <= FEW_SENDERS and not event.spoofed:
            all_listed = len(event.attackers) == event.attacker_count
            senders = event.attackers if all_listed else [each.prefix for each in event.source_prefixes]
        packets, usual = sum(kind.peak_packets_per_second for kind in event.attack_kinds), 0.0
        if not senders:
            # The victim's own clients are not among the attackers, but cannot be told from the crowd.
            names = {kind.traffic for kind in event.attack_kinds}
            mix = [entry for entry in event.mix if entry.traffic in names]
            usual = sum(entry.usual_packets_per_second for entry in mix)
            packets = max(packets, sum(entry.packets_per_second for entry in mix))
        # The kinds may each have had their peak at another time.
        packets = min(packets, peak.packets_per_second)
        kinds = tuple(event.attack_kinds)
        return cls(event.id, event.direction, local, kinds, tuple(senders), packets, usual, peak.sources)


class Expectation:
    """An `ExpectedTraffic`, made ready to be matched."""

    def __init__(self, traffic: ExpectedTraffic) -> None:
        self.traffic, self.local = traffic, Network.parse(traffic.local)
        self.kinds = np.array([kind.number for kind in traffic.kinds], np.int64)
        self.senders = NetworkTable(traffic.senders)


class Expectations:
    """Those of one direction. A look-up costs little, however many are for other hosts."""

    def __init__(self, expected: Sequence[ExpectedTraffic], direction: Direction = "incoming") -> None:
        self._all = [Expectation(each) for each in expected if each.direction == direction]
        self._of_prefixes = [each for each in self._all if not each.local.is_host]
        self._by_host: defaultdict[int, list[Expectation]] = defaultdict(list)
        for each in self._all:
            if each.local.is_host:
                self._by_host[_key(each.local.address)].append(each)
        self._host_keys = np.array(list(self._by_host), np.uint64)

    def __bool__(self) -> bool:
        return bool(self._all)

    def among(self, hosts: Keys) -> list[Expectation]:
        """All that may be for one of these hosts."""
        present = self._host_keys[is_in(self._host_keys, hosts)].tolist()
        return [*self._of_prefixes, *(each for key in present for each in self._by_host[key])]

    def within(self, network: Network) -> list[Expectation]:
        """Those for any address of a host or a prefix."""
        near = self.among(address_keys(network.address)) if network.is_host else self._all
        return [each for each in near if each.local.overlaps(network)]


def _key(address: Addresses) -> int:
    return int(address_keys(address)[0])
