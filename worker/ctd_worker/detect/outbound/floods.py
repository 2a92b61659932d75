"""Summing each host's traffic by its sign, and finding the sums that are near their limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctd_worker.detect.arrays import Floats, Mask, ratio, sum_by
from ctd_worker.detect.baselines.table import StoredTable, Table
from ctd_worker.detect.baselines.usual_rates import MEAN_SECONDS, RECENT_SECONDS
from ctd_worker.detect.events import Excess
from ctd_worker.detect.incidents.tracker import LONGEST_PATIENT_STEP_SECONDS
from ctd_worker.detect.measure.cells import cell_keys
from ctd_worker.detect.measure.streams import Streams
from ctd_worker.detect.networks import HOST_LENGTH, Network
from ctd_worker.detect.outbound.aim import Aim, Grouping
from ctd_worker.detect.outbound.connections import PortMemory
from ctd_worker.detect.outbound.outflow import Outflow
from ctd_worker.detect.outbound.signs import TERMS, Sign, Terms
from ctd_worker.detect.outbound.sorting import Sorter, may_show_a_sign
from ctd_worker.detect.outbound.together import SHARE_OF_LIMIT, in_a_joint_flood
from ctd_worker.detect.policy import Limits, Policy
from ctd_worker.detect.quantities import LIMIT_UNITS, STANDARD_ERRORS, Line, Rates, Stack
from ctd_worker.detect.rises.alarm import CLIENT_PATIENCE_SECONDS, KEEPS_OPEN
from ctd_worker.detect.rises.surplus import EVENT_UNITS
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.steps.keys import Indices

MAX_SUMS = 50_000

SCREENING_FLOORS = KEEPS_OPEN * SHARE_OF_LIMIT
"""A host that sends less, besides what it serves, is not looked at."""
WARMUP_FACTOR = 1.5
"""What may be wanted needs so many times its limit while it has no past. Less is learned as usual."""
EXPORT_SKEW_SECONDS = 5.0
"""Long flows have lasted already, and wait only this long for the records of their answers."""


class Past(Stack):
    """What is stored of each sum."""

    usual_packets = Line()
    usual_bits = Line()
    recent_packets = Line()
    """Smoothed over about 20 seconds, in which a thin flood gathers enough samples."""
    recent_bits = Line()
    recent_variance = Line()
    steps_near = Line()
    """For how many steps in a row it has been near its limit."""


NO_SUMS = Table.empty(len(Past.NAMES))


@dataclass(frozen=True, slots=True)
class Flood:
    """One host's traffic with one sign, measured against its limit."""

    sender: Network
    sign: Sign
    streams: Streams
    level: float
    """What was measured, as a multiple of the limit."""
    steps_near: int
    """For how many steps in a row it has been near its limit, this one included."""
    patience: int
    """It is announced once it has been near for more steps than this."""
    doubt: str | None
    excess: Excess


def sort_outflow(outflow: Outflow, policy: Policy, ports: PortMemory, tick: int) -> Indices:
    """The `Sign` of each stream that is sent."""
    sent, signs = outflow.sent, np.zeros(len(outflow.sent), np.intp)
    chosen = np.flatnonzero(may_show_a_sign(sent) & ~outflow.exempt)
    rates, lowest = sent.rates[chosen], policy.lowest_floor
    load = np.maximum(rates.packets / lowest.packets, rates.bits / lowest.bits)
    chosen = chosen[Grouping(sent.source_keys[chosen]).total(load) >= SCREENING_FLOORS]
    if len(chosen):
        streams = Streams(sent.inflow, sent.places[chosen])
        aim = Aim(streams, outflow.received, _floors(streams, policy))
        signs[chosen] = Sorter(aim, outflow.received, ports, tick).signs()
    return signs


class Sums:
    """The past of each host's traffic of each sign."""

    def __init__(self, settings: DetectorSettings, stored: StoredTable) -> None:
        self._settings = settings
        self._usual_kept = settings.memory(MEAN_SECONDS)
        self._recent_kept = max(1 - settings.step / RECENT_SECONDS, 0.0)
        self.table = Table(stored, MAX_SUMS, self._worth)

    def judge(self, streams: Streams, signs: Indices, policy: Policy, tick: int, least: float) -> list[Flood]:
        """The sums that reach the `least` level. Each stream has a sign. What is no flood is learned.

        Arrays of two lines hold packets and bits a second for each sum, in the order of `LIMIT_UNITS`.
        """
        sums, floors = Grouping(cell_keys(streams.source_keys, signs)), _floors(streams, policy)
        count, examples = len(sums.keys), np.unique(sums.numbers, return_index=True)[1]
        terms = [TERMS[Sign(sign)] for sign in signs[examples].tolist()]
        now, entries = streams.rates.summed_by(sums.numbers, count), self.table.read(sums.keys)
        past = self._faded(Past(entries.values), tick - 1 - entries.written)

        def mean(values: NDArray[Any]) -> Floats:
            means: Floats = ratio(sum_by(sums.numbers, values * streams.rates.packets, count), now.packets)
            return means

        lasted, is_joint = mean(streams.lasted), mean(in_a_joint_flood(streams, signs, floors)) > 1 / 2
        in_doubt = np.array([bool(each.doubt) for each in terms])
        is_early = in_doubt & (tick - lasted <= self._settings.warmup_steps)
        measured, usual = np.array([now.packets, now.bits]), np.array([past.usual_packets, past.usual_bits])
        allowed = usual * (policy.usual_margin * (in_doubt & ~is_early))
        own_limits = _limits(floors[examples], terms) * np.where(is_early, WARMUP_FACTOR, 1.0)
        limits = own_limits * np.where(is_joint, SHARE_OF_LIMIT, 1.0)
        surplus = self._smooth(past, now, lasted) - allowed
        levels, only_jointly = surplus / limits, (surplus < own_limits).all(axis=0)
        level = levels.max(axis=0)

        past.steps_near = (past.steps_near + 1) * (measured - allowed >= KEEPS_OPEN * limits).any(axis=0)
        drifted = usual + (1 - self._usual_kept) * (measured - usual)
        learned = np.where(is_early, np.maximum(usual, measured), drifted)
        is_learned = level < np.where(is_early, 1.0, KEEPS_OPEN)
        past.usual_packets, past.usual_bits = np.where(is_learned, learned, usual)
        self.table.write(entries, past.lines, tick)

        floods, order = [], sums.numbers.argsort(kind="stable")
        bounds = sums.numbers[order].searchsorted(np.arange(count + 1))
        for each in np.flatnonzero(level >= least).tolist():
            own = Streams(streams.inflow, streams.places[order[bounds[each] : bounds[each + 1]]])
            unit, traffic, patience = int(levels[:, each].argmax()), terms[each].traffic, terms[each].patience
            if is_joint[each] and only_jointly[each]:
                traffic, patience = f"{traffic}, with other local hosts", CLIENT_PATIENCE_SECONDS
            amounts = (round(float(line[unit, each]), 1) for line in (measured, allowed + limits))
            is_certain = surplus[LIMIT_UNITS.index("bits"), each] > policy.certain_bits
            floods.append(
                Flood(
                    sender=Network.host(own.sources[0]),
                    sign=Sign(signs[examples[each]]),
                    streams=own,
                    level=float(level[each]),
                    steps_near=int(past.steps_near[each]),
                    patience=self._in_steps(patience, lasted[each]),
                    doubt=None if is_certain else terms[each].doubt,
                    excess=Excess(traffic, EVENT_UNITS[LIMIT_UNITS[unit]], *amounts),
                )
            )
        return floods

    def _smooth(self, past: Past, now: Rates, lasted: Floats) -> Floats:
        """Add the step to the recent rates in `past`. Returns the rates less what luck could explain.

        The smoothed rate counts only as far as this step bears it out, so an alarm stops with its flood.
        """
        kept, measured = self._recent_kept, np.array([now.packets, now.bits])
        recent = kept * np.array([past.recent_packets, past.recent_bits]) + (1 - kept) * measured
        variance = kept**2 * past.recent_variance + (1 - kept) ** 2 * now.variance
        # A long flow's samples are the same in each step, so smoothing does not lessen their error.
        past.recent_variance = np.where(lasted > 1, now.variance, variance)
        past.recent_packets, past.recent_bits = recent
        errors = STANDARD_ERRORS * ratio(measured, now.packets)
        sure: Floats = np.maximum(
            measured - errors * np.sqrt(now.variance),
            np.minimum(recent - errors * np.sqrt(past.recent_variance), measured),
        )
        return sure

    def accept(self, flood: Flood, tick: int) -> None:
        """Take it for usual from now on."""
        streams = flood.streams
        entries = self.table.read(cell_keys(streams.source_keys[:1], np.array([flood.sign])))
        past = Past(entries.values)
        past.usual_packets, past.usual_bits = streams.rates.packets.sum(), streams.rates.bits.sum()
        self.table.write(entries, past.lines, tick)

    def _in_steps(self, patience: float, flows_lasted: float) -> int:
        """`patience` is in seconds, and `flows_lasted` in steps. A long step needs no second one."""
        settings = self._settings
        if settings.step > LONGEST_PATIENT_STEP_SECONDS:
            return 0
        steps = settings.steps_in(patience)
        return settings.steps_in(EXPORT_SKEW_SECONDS) if flows_lasted > steps + 1 else steps

    def _faded(self, past: Past, idle: Indices) -> Past:
        """After so many steps without such traffic."""
        usual, recent = self._usual_kept**idle, self._recent_kept**idle
        return past * np.array([usual, usual, recent, recent, recent**2, idle == 0])

    def _worth(self, values: Floats, idle: Indices) -> Floats:
        past = self._faded(Past(values), idle)
        return past.usual_packets + past.recent_packets


def _floors(streams: Streams, policy: Policy) -> Limits:
    """Those of each stream's sender."""
    return policy.floors(streams.sources, HOST_LENGTH, np.zeros(len(streams), np.intp))


def _limits(floors: Limits, terms: list[Terms]) -> Floats:
    """In the order of `LIMIT_UNITS`."""
    factors = np.array([each.floors for each in terms])
    packets_only: Mask = np.array([each.packets_only for each in terms])
    limits: Floats = np.array([floors.packets, np.where(packets_only, np.inf, floors.bits)]) * factors
    return limits
