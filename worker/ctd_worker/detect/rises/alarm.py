"""What a rule returns."""

from dataclasses import dataclass

from ctd_worker.detect.arrays import Floats
from ctd_worker.detect.events import Excess, Rule
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.measure.targets import Target

KEEPS_OPEN = 0.5
"""The level that keeps an incident open. It is below the 1 that opens one, so that incidents do not flap."""
CLIENT_PATIENCE_SECONDS = 20.0
"""Traffic that may be clients must last this long to be announced. Bursts on the hour are over by then."""


@dataclass(frozen=True, slots=True)
class Alarm:
    """A target is at least `KEEPS_OPEN` of the way to a rule's limit."""

    target: Target
    rule: Rule
    """As events name it."""
    level: float
    """What was measured, as a multiple of the limit."""
    streams: KnownStreams
    """The traffic at fault."""
    parts: Floats
    """How much of the level each of those streams makes up."""
    excess: Excess
    """The measurement, as events tell it."""
    sure_bits: float = 0.0
    """The bits a second above the past that chance cannot explain, where the rule has measured them."""
    patience: float = 0.0
    """Seconds for which it must last before it is announced."""
    may_be_clients: bool = False
    """Normal hosts of this network receive such traffic from their clients."""
    from_the_start: bool = False
    """What has been learned of this traffic is the flood itself."""
    crept_in: bool = False
    """It stands out only from earlier days, so its sources and rates may have become usual by now."""
