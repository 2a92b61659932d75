"""A victim under attack in one step."""

from dataclasses import dataclass

from ctd_worker.detect.arrays import Mask
from ctd_worker.detect.events import Excess, Traffic
from ctd_worker.detect.measure.peers import from_few_peers
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import Network

NO_TRAFFIC = Traffic(0.0, 0.0, 0.0)


def as_traffic(packets_per_second: float, bits_per_second: float, sources: float) -> Traffic:
    return Traffic(
        round(float(packets_per_second), 2), round(float(bits_per_second), 1), round(float(sources), 1)
    )


def has_doubled(told: Traffic, packets_per_second: float, bits_per_second: float) -> bool:
    """Whether either of these rates is twice that which an event has `told`."""
    return (
        packets_per_second >= 2 * told.packets_per_second or bits_per_second >= 2 * told.bits_per_second > 0
    )


def traffic_of(streams: Streams) -> Traffic:
    return as_traffic(streams.rates.packets.sum(), streams.rates.bits.sum(), streams.count_sources())


@dataclass(frozen=True, slots=True)
class Sighting:
    received: Streams
    """All of the victim's streams."""
    attackers: Streams
    regular: Mask
    """Which of the attackers' streams are from regular clients."""
    unwatched: Streams
    """What else goes to the victim: from trusted sources, and to ignored hosts. Their amounts are 0."""
    victim: Network
    known_mix: bool
    """The alarm is for traffic such as normal hosts of this network receive from their clients."""
    unexplained: float
    excess: Excess | None
    over_ceiling: bool = False

    @property
    def step(self) -> int:
        return self.received.inflow.step

    @property
    def seconds(self) -> float:
        """The length of the step."""
        return self.received.inflow.seconds

    @property
    def known_peers(self) -> Mask:
        """The attackers' streams from regular clients, where a few of those send most of it."""
        few = from_few_peers(self.attackers, self.regular)
        packets = self.attackers.packets
        return few & bool(packets[few].sum() > packets.sum() / 2)

    @property
    def traffic(self) -> Traffic:
        return traffic_of(self.received)
