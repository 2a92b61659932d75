"""What the rules on rates share: how far some traffic is above its past, and the alarm for that."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctd_worker.detect.arrays import Mask, share_of, sum_by
from ctd_worker.detect.events import Excess, ExcessUnit
from ctd_worker.detect.evidence import KnownStreams
from ctd_worker.detect.measure.traits import TrafficKind
from ctd_worker.detect.quantities import LIMIT_UNITS, NO_RATE, STANDARD_ERRORS, Limit, Rate, Unit
from ctd_worker.detect.rises.alarm import CLIENT_PATIENCE_SECONDS, KEEPS_OPEN, Alarm
from ctd_worker.detect.rises.rise import KindRise, Rise
from ctd_worker.detect.rises.trace import Weighing
from ctd_worker.steps.kinds import TCP

Selection = Callable[[KnownStreams], Mask]
"""Marks the streams that a rule counts."""

EVENT_UNITS: dict[Unit, ExcessUnit] = {
    "packets": "packets_per_second",
    "bits": "bits_per_second",
    "connections": "connections_per_second",
}

LEAST_PART_OF_ATTACK = 0.02
"""A kind with a smaller share of the surplus is left out of the attack, unless it reaches the next figure."""
PART_OF_ANY_ATTACK_FLOORS = 0.25
"""A kind whose surplus is this share of the limit is part of the attack, however large the rest is."""
FEWEST_SAMPLES_OF_A_PART = 3.0
"""Fewer may be stray samples of the victim's own traffic, such as its SYNs."""
LEAST_BLAME = 0.02
"""The share of a stream that counts towards the attack even where its host gets no more than usual."""
LONG_FLOW_SECONDS = 20.0
EXPORT_SKEW_SECONDS = 5.0
"""A surplus that is mostly flows of over `LONG_FLOW_SECONDS` has lasted already. It waits only this long,
since the flows of one flood, and both directions of a transfer, may be exported a moment apart."""


class _CountedKind(NamedTuple):
    kind: TrafficKind
    now: Rate
    recent: Rate
    allowed: Rate
    gained_share: float
    """The share of its packets that the past does not account for."""
    weight: float
    """The share of that gain which is put down to the counted streams."""

    def surplus(self, unit: Unit) -> float:
        return self.now.of(unit) * self.gained_share * self.weight


class Surplus:
    """The part of a target's `counted` streams that is more than its past accounts for."""

    def __init__(
        self, rise: Rise, counted: Selection, *, from_the_start: bool = False, crept_in: bool = False
    ) -> None:
        """With `from_the_start` the past accounts for nothing, as it may be the flood itself.

        With `crept_in` only earlier days do, as the last minutes may be.
        """
        self._rise, self._selection = rise, counted
        self._from_the_start, self._crept_in = from_the_start, crept_in

    def may_reach(self, amount: float, unit: Unit) -> bool:
        """A quick test, by all of the target's streams, that spares most rises any closer look."""
        gains = (each.now.of(unit) - self._allowed(each).of(unit) for each in self._rise.kinds)
        return sum(gain for gain in gains if gain > 0) >= amount

    def sure(self, unit: Unit) -> float:
        """The surplus a second, less what luck in sampling could explain.

        A flood that is too thin for one step's samples shows in the smoothed rate. That counts as far as this
        step bears it out, so that an alarm stops when the flood does.
        """
        gain, error = self._gain_and_error(unit, lambda each: each.now)
        recent_gain, recent_error = self._gain_and_error(unit, lambda each: each.recent)
        return max(
            gain - STANDARD_ERRORS * error, min(recent_gain - STANDARD_ERRORS * recent_error, gain), 0.0
        )

    def is_near(self, limit: Limit, units: Sequence[Unit] = LIMIT_UNITS) -> bool:
        """Whether it could keep an incident open at this limit. It costs far less than judging a mix."""
        if self._rise.trace and self._rise.kinds:
            self._rise.trace.weighings += [self._weighing(unit, limit.of(unit)) for unit in units]
        least = limit.times(KEEPS_OPEN)
        return any(
            self.may_reach(least.of(unit), unit) and self.sure(unit) >= least.of(unit) for unit in units
        )

    def _weighing(self, unit: Unit, limit: float) -> Weighing:
        counted = float(self.streams.rates.of_unit(unit).sum())
        gain, _ = self._gain_and_error(unit, lambda each: each.now)
        return Weighing(EVENT_UNITS[unit], self.streams.places, counted, gain, self.sure(unit), limit)

    def alarm_above(
        self, limit: Limit, *, may_be_clients: bool = False, packets_only: bool = False
    ) -> Alarm | None:
        """An alarm if the sure surplus is near the limit or above it, in packets or in bits.

        Traffic that `may_be_clients` must last `CLIENT_PATIENCE_SECONDS` before it is announced.
        """
        units: tuple[Unit, ...] = ("packets",) if packets_only else LIMIT_UNITS
        if not self.is_near(limit, units):
            return None
        levels = {unit: self.sure(unit) / limit.of(unit) for unit in units}
        unit = max(levels, key=levels.__getitem__)
        at_fault = self._kinds_at_fault(limit, unit)
        streams = self.streams.where(
            np.isin(self.streams.kind.number, [each.kind.number for each in at_fault])
        )
        if not len(streams):
            return None
        has_past = not (self._from_the_start or self._crept_in)
        blame = np.maximum(1 - streams.usual_share, LEAST_BLAME) if has_past else 1.0
        parts = streams.rates.of_unit(unit) * blame / limit.of(unit)
        long_flows = streams.lasted * self._rise.step_seconds > LONG_FLOW_SECONDS
        has_lasted = parts[long_flows].sum() > parts.sum() / 2
        return Alarm(
            target=self._rise.target,
            rule="packets",
            level=levels[unit],
            streams=streams,
            parts=parts,
            excess=self._as_told(at_fault, limit, unit),
            sure_bits=self.sure("bits"),
            patience=EXPORT_SKEW_SECONDS if has_lasted else CLIENT_PATIENCE_SECONDS * may_be_clients,
            may_be_clients=may_be_clients,
            from_the_start=self._from_the_start,
            crept_in=self._crept_in,
        )

    @cached_property
    def streams(self) -> KnownStreams:
        """Those that are counted."""
        return self._rise.streams.where(self._selection(self._rise.streams))

    @cached_property
    def shares(self) -> list[float]:
        """For each of the rise's `kinds`, the share of its packets that is counted."""
        kinds = self._rise.kinds
        places = np.searchsorted([each.kind.number for each in kinds], self.streams.kind.number)
        counted = sum_by(places, self.streams.packets, len(kinds)).tolist()
        seconds = self._rise.step_seconds
        return [
            share_of(packets, each.now.packets * seconds)
            for packets, each in zip(counted, kinds, strict=True)
        ]

    @cached_property
    def _kinds(self) -> list[_CountedKind]:
        counted = []
        for each, share in zip(self._rise.kinds, self.shares, strict=True):
            allowed = self._allowed(each)
            gained = max(1 - share_of(allowed.packets, each.now.packets), 0.0)
            # The past is that of all streams of the kind, so the counted ones cannot be more than it leaves.
            weight = min(share_of(share, gained), 1.0)
            counted.append(_CountedKind(each.kind, each.now, each.recent, allowed, gained, weight))
        return counted

    def _allowed(self, kind: KindRise) -> Rate:
        if self._from_the_start:
            return NO_RATE
        return kind.allowed_by_week if self._crept_in else kind.allowed

    def _gain_and_error(self, unit: Unit, rate_of: Callable[[_CountedKind], Rate]) -> tuple[float, float]:
        gain = variance = 0.0
        for each in self._kinds:
            rate = rate_of(each)
            if each.weight and rate.of(unit) > each.allowed.of(unit):
                gain += (rate.of(unit) - each.allowed.of(unit)) * each.weight
                variance += rate.variance_of(unit) * each.weight**2
        return gain, math.sqrt(variance)

    def _kinds_at_fault(self, limit: Limit, unit: Unit) -> list[_CountedKind]:
        least = {
            each: min(
                LEAST_PART_OF_ATTACK * sum(kind.surplus(each) for kind in self._kinds),
                PART_OF_ANY_ATTACK_FLOORS * limit.of(each),
            )
            for each in LIMIT_UNITS
        }
        heaviest = max(each.surplus(unit) for each in self._kinds)

        def is_at_fault(each: _CountedKind) -> bool:
            if not each.surplus("packets") or all(each.surplus(by) < least[by] for by in LIMIT_UNITS):
                return False
            gain = each.gained_share * each.now.packets
            beyond_chance = gain**2 >= FEWEST_SAMPLES_OF_A_PART * each.now.variance
            never_usual = each.kind.unsolicited and each.kind.protocol != TCP
            return beyond_chance or never_usual or each.surplus(unit) == heaviest

        return list(filter(is_at_fault, self._kinds))

    def _as_told(self, at_fault: list[_CountedKind], limit: Limit, unit: Unit) -> Excess:
        heaviest = max(self._kinds, key=lambda each: each.surplus(unit))
        name = heaviest.kind.name + (", and other kinds" if len(at_fault) > 1 else "")
        numbers = {each.kind.number for each in at_fault}
        measured = sum(each.now.of(unit) for each in at_fault)
        measured += sum(each.surplus(unit) for each in self._kinds if each.kind.number not in numbers)
        allowed = sum(each.allowed.of(unit) for each in at_fault)
        return Excess(name, EVENT_UNITS[unit], round(measured, 1), round(allowed + limit.of(unit), 1))
