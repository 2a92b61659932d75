"""The targets whose rates stand out from their past, and whether R knows what they have gained."""

from dataclasses import dataclass

import numpy as np

from ctd_worker.ctd import Basis
from ctd_worker.detect.arrays import Floats, Mask, largest, ratio, spans, sum_by
from ctd_worker.detect.measure.clock import Ticks
from ctd_worker.detect.measure.rates import OPENED, PPS, VARIANCE, Rates
from ctd_worker.detect.measure.targets import Targets
from ctd_worker.detect.measure.traits import SESSION, UNSOLICITED, traits_of
from ctd_worker.detect.model.mixes import explain_gain
from ctd_worker.detect.model.usual_rates import RatesPast, UsualRates
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.detect.thresholds import (
    CONTINUES,
    FLOOR_BPS,
    FLOOR_PPS,
    OVER_MEAN,
    PREFIX_FLOORS,
    RECONNECTIONS,
    SESSION_FLOORS,
    SMALL,
    STANDARD_ERRORS,
)
from ctd_worker.steps.keys import Indices, distinct, find
from ctd_worker.steps.kinds import BARE, KIND_BITS, TCP, UDP, Kinds, make_kinds, split_kinds

MOST_SURGES = 1024


@dataclass(frozen=True, slots=True)
class Surges:
    """s targets, and their c cells. Rates have two lines: packets and bits a second."""

    targets: Indices
    floors: Floats
    """(2, s), for the target's network, its width and the sensitivity."""
    known_mix: Mask
    """The gain is more of something normal. `known_sessions` says so of the sessions in it."""
    known_sessions: Mask
    cells: Indices
    owners: Indices
    """Each cell's place among the targets."""
    now: Floats
    """(5, c), as are `recent` and `allowed`, which is the most that the past accounts for."""
    recent: Floats
    allowed: Floats

    def may_reach(self, limits: Floats, allowed: Floats) -> bool:
        """Whether any `excess` can reach these limits of packets, or of packets and bits."""
        lines = len(limits)
        most = sum_by(self.owners, np.maximum(self.now[:lines] - allowed[:lines], 0), len(self.targets))
        return bool((most >= limits).any())

    def excess(self, weights: Floats, allowed: Floats | None = None) -> Floats:
        """(3, s): the packets, bits and connections above what is allowed, that chance cannot explain.

        Each cell counts by its weight. A thin flood shows in the smoothed rate, while the step bears it out.
        """
        allowed = self.allowed if allowed is None else allowed
        return _excess(self.owners, len(self.targets), self.now, self.recent, allowed, weights)


def find_surges(
    targets: Targets,
    rates: Rates,
    past: RatesPast,
    early: Floats,
    floors: Floats,
    basis: Basis,
    history: UsualRates,
    ticks: Ticks,
    settings: DetectorSettings,
) -> Surges:
    """`early` is each cell's share that began in the warm-up. `floors` are the operator's, or NaN."""
    floors = np.where(np.isnan(floors), [[FLOOR_PPS], [FLOOR_BPS]], floors)
    floors = floors * (PREFIX_FLOORS ** np.arange(4)).take(targets.levels) / settings.sensitivity
    limits = np.concatenate([floors, np.full((1, len(targets)), RECONNECTIONS * settings.source_floor)])
    margin = 1 + OVER_MEAN / settings.sensitivity
    # What has no past counts in full here, since it may be a flood that was there from the start.
    chosen = _standing_out(rates, past.recent, margin * past.backlog * past.mean * (early == 0), limits)
    cells, owners = _cells_of(rates, chosen)
    now, recent, kinds = rates.values[:, cells], past.recent[:, cells], rates.kinds[cells]
    usual = np.maximum(past.backlog * past.mean[:, cells], early[cells] * now)
    allowed, floors, known = margin * usual, floors[:, chosen], np.zeros((2, len(chosen)), bool)
    if not len(chosen):
        return Surges(chosen, floors, known[0], known[1], cells, owners, now, recent, allowed)

    gain, most = _gain(now[PPS], recent[PPS], usual[PPS]), np.maximum(now[PPS], recent[PPS]) - usual[PPS]
    vouched = _with_sessions(owners, kinds, now, most, allowed, floors[PPS, owners])
    rest, columns = gain * (1 - ratio(vouched[PPS], now[PPS])), basis.columns
    for surge, habit in enumerate(history.habits(targets.keys[chosen], ticks)):
        own = slice(*owners.searchsorted([surge, surge + 1]))
        if not gain[0, own].any():  # It stands out only for want of a past, as all do in the warm-up.
            known[:, surge] = True
            continue
        # A step has too few samples to show every kind of a mix.
        paused = ~find(kinds[own].view(np.uint64), habit.kinds.view(np.uint64))[1]
        all_kinds, is_prefix = np.append(kinds[own], habit.kinds[paused]), targets.levels[chosen[surge]] > 0
        for each in (gain, rest) if vouched[PPS, own].any() else (gain,):
            whole = np.hstack([each[:, own], _gain(0.0, habit.recent[paused], habit.mean[paused])])
            known[:, surge] |= explain_gain(columns, all_kinds, whole, habit.mix, is_prefix)
    return Surges(chosen, floors, known[0], known[1], cells, owners, now, recent, allowed + vouched)


def _standing_out(rates: Rates, recent: Floats, allowed: Floats, limits: Floats) -> Indices:
    """The targets whose excess would keep an incident open, by any of their three `limits`."""
    rough = sum_by(rates.targets, np.maximum(rates.values[:3] - allowed[:3], 0), limits.shape[1])
    chosen = np.flatnonzero((rough >= CONTINUES * limits).any(axis=0))
    if not len(chosen):
        return chosen
    cells, owners = _cells_of(rates, chosen)
    excess = _excess(owners, len(chosen), rates.values[:, cells], recent[:, cells], allowed[:, cells], 1.0)
    levels = (excess / limits[:, chosen]).max(axis=0)
    highest = largest(levels, MOST_SURGES)
    standing: Indices = chosen[highest[levels[highest] >= CONTINUES]]
    return standing


def _gain(now: Floats | float, recent: Floats, usual: Floats) -> Floats:
    """As `explain_gain` takes it."""
    return np.maximum([now + recent - 2 * usual, recent - usual], 0)


def _with_sessions(
    owners: Indices, kinds: Kinds, now: Floats, gain: Floats, allowed: Floats, floors: Floats
) -> Floats:
    """The UDP that comes with a gain in TCP data on the same service, as in HTTP/3 and BitTorrent.

    TCP that is large enough to be a flood itself vouches for nothing.
    """
    protocol, end, service, shape = split_kinds(kinds)
    traits = traits_of(kinds)
    services = distinct((owners << KIND_BITS | make_kinds(0, end, service, 0)).view(np.uint64))[1]
    is_data = (protocol == TCP) & (traits & SESSION > 0) & (shape > BARE)
    is_udp = (protocol == UDP) & (traits & (SESSION | UNSOLICITED) == 0)
    data = np.maximum(gain, 0) * is_data
    udp = np.maximum(now - allowed, 0) * is_udp
    data, packets = sum_by(services, np.array([data, udp[PPS]]), len(kinds))[:, services]
    vouched: Floats = udp * np.minimum(ratio(data / SMALL, packets), 1) * (data < SESSION_FLOORS * floors)
    return vouched


def _cells_of(rates: Rates, targets: Indices) -> tuple[Indices, Indices]:
    starts, ends = rates.targets.searchsorted(targets), rates.targets.searchsorted(targets, "right")
    return spans(starts, ends), np.arange(len(targets)).repeat(ends - starts)


def _excess(
    owners: Indices, count: int, now: Floats, recent: Floats, allowed: Floats, weights: Floats | float
) -> Floats:
    def above(rates: Floats) -> tuple[Floats, Floats]:
        excess = np.maximum(rates[:3] - allowed[:3], 0) * weights
        variance = rates[VARIANCE] * (ratio(rates[:3], rates[PPS]) * weights) ** 2
        # Connections are counted from a part of the samples, so their error is that of a count.
        variance[OPENED] = rates[VARIANCE] * ratio(rates[OPENED], rates[PPS]) * weights**2
        total = sum_by(owners, excess, count)
        return total, total - STANDARD_ERRORS * np.sqrt(sum_by(owners, variance * (excess > 0), count))

    (shown, sure_now), sure_recently = above(now), above(recent)[1]
    return np.maximum(np.maximum(sure_now, np.minimum(sure_recently, shown)), 0)
