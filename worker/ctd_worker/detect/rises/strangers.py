"""What the rules on crowds share: weighing a target's suspect sources, and the alarm for them."""

import numpy as np

from ctd_worker.detect.arrays import Floats, Mask, group_totals, ratio, share_of
from ctd_worker.detect.events import Excess
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.measure.sources import FULLY_SUSPECT
from ctd_worker.detect.quantities import STANDARD_ERRORS, Limit
from ctd_worker.detect.rises.alarm import CLIENT_PATIENCE_SECONDS, KEEPS_OPEN, Alarm
from ctd_worker.detect.rises.rise import Rise
from ctd_worker.detect.rises.trace import Weighing

PREFIX_SOURCE_FLOORS = 2.0
"""A crowd on a /24 or /48 must be this many times `--min-sources`, since scanners reach whole prefixes."""
REGULAR_CLIENT_WEIGHT = 0.25
"""A regular client counts this much of what a stranger would."""
PLAINLY_HOSTILE_SHARE = 0.7
"""A crowd may be clients unless this share of it sends what no client does."""
BYSTANDER_SHARE = 0.3
"""Where the weakly suspect streams are no more than this share, they are left out of the attack."""
AT_ONCE_FLOORS = 3.0
"""A plainly hostile crowd of this many floors is announced at once. A smaller one must last a second step."""
LEAST_PART_OF_CROWD = 0.02
"""A kind with a smaller share of the suspects is left out of the attack."""
PART_OF_ANY_CROWD = 0.3
"""A kind with this share of the largest kind's suspects is part of the attack, whatever is usual."""


def crowd_alarm(rise: Rise, allowed: float, floor: float, *, from_the_start: bool = False) -> Alarm | None:
    """An alarm if the suspects that R does not know exceed `allowed` by nearly `floor`, or by more."""
    streams = rise.streams
    weights = streams.presence * streams.suspicion * ~streams.in_known_crowd
    is_reflector = streams.kind.unsolicited & streams.kind.is_reply
    regular = streams.regular & ~is_reflector & (not from_the_start)
    # The past already allows for the regular clients, so they come off both sides.
    allowed *= 1 - share_of(weights[regular].sum(), weights.sum())
    weights = weights * np.where(regular, REGULAR_CLIENT_WEIGHT, 1.0)
    if not rise.target.is_host:
        # A source that reaches many hosts, as a scanner does, is still one source.
        weights *= np.minimum(ratio(streams.scale, group_totals(streams.source_keys, weights)), 1)
    measured = float(weights.sum())
    surplus = measured - allowed - STANDARD_ERRORS * _shedding_error(streams, weights)
    if rise.trace:
        weighing = Weighing("sources", streams.places, measured, measured - allowed, surplus, floor)
        rise.trace.weighings.append(weighing)
        if regular.any():
            rise.note(f"{streams.where(regular).count_sources():,.0f} regular clients count only in part.")
    if surplus < KEEPS_OPEN * floor:
        return None
    at_fault = _at_fault(streams, weights, allowed)
    if not _reaches(streams.where(at_fault), rise.policy.set_floor):
        rise.note("Its traffic does not reach the floor that is set for this host.")
        return None

    may_be_clients = bool(weights[streams.suspicion == FULLY_SUSPECT].sum() < PLAINLY_HOSTILE_SHARE * surplus)
    if may_be_clients:
        patience = CLIENT_PATIENCE_SECONDS
    else:
        patience = (
            0.0 if surplus >= AT_ONCE_FLOORS * max(floor, rise.policy.min_sources) else rise.step_seconds
        )
    return Alarm(
        target=rise.target,
        rule="sources",
        level=surplus / floor,
        streams=streams.where(at_fault),
        parts=weights[at_fault] / floor,
        excess=Excess("unexplained sources", "sources", round(measured, 1), round(allowed + floor, 1)),
        patience=patience,
        may_be_clients=may_be_clients,
        from_the_start=from_the_start,
    )


def _shedding_error(streams: KnownStreams, weights: Floats) -> float:
    """The standard error of the weights' sum, where each source that was kept stands for several."""
    if not (streams.scale > 1).any():
        return 0.0
    of_its_source = group_totals(streams.source_keys, weights)
    return float(np.sqrt((weights * of_its_source * (1 - 1 / streams.scale)).sum()))


def _at_fault(streams: KnownStreams, weights: Floats, usual: float) -> Mask:
    """The suspect streams whose kind holds too many of them to be the `usual` strangers."""
    # Without ports, all that sets a newcomer apart from a flood of single packets is that it sends more.
    of_its_sort = group_totals(streams.kind.number << 1 | streams.seen_often, weights)
    least = min(max(usual, LEAST_PART_OF_CROWD * weights.sum()), PART_OF_ANY_CROWD * of_its_sort.max())
    at_fault: Mask = (of_its_sort >= least) & (weights > 0)
    weak = streams.suspicion < FULLY_SUSPECT
    return at_fault & ~weak if weak[at_fault].mean() <= BYSTANDER_SHARE else at_fault


def _reaches(streams: KnownStreams, floor: Limit | None) -> bool:
    """Where the operator has set a floor, a crowd must reach it too."""
    rates = streams.rates
    return floor is None or bool(rates.packets.sum() >= floor.packets or rates.bits.sum() >= floor.bits)
