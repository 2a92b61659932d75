"""The R of the view `what`: real mixes of this network, such as a web server's or a subscriber's.

A fiber is the square root of a target's packet rate in each kind, which evens out the noise of sampling.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ctd_worker.ctd import DynamicCTD, Fibers
from ctd_worker.detect.arrays import Floats, as_rows, largest, ratio, sum_by, unique
from ctd_worker.detect.baselines.usual_rates import RememberedCells, UsualMix
from ctd_worker.detect.explain.factors import EPSILON, OFFERED
from ctd_worker.detect.measure.traits import KindColumns
from ctd_worker.steps.keys import Keys
from ctd_worker.steps.kinds import BARE, BARE_UNFLAGGED

SAMPLES_OF_A_MIX = 30.0
"""So many sampled packets show a mix to within `EPSILON`. R learns no mix from fewer."""
MOST_UNSOLICITED = 0.3
"""A mix with a larger share of unsolicited packets is not taken as normal: it may be a slow flood."""
ONLY_ACKNOWLEDGEMENTS = 0.9
"""Sessions with this share of bare packets ask for nothing, as new clients would."""


class Gain(NamedTuple):
    """The packets a second that a target has gained in one kind."""

    fitted: float
    """By the step and the smoothed rate together."""
    lasting: float
    """By the smoothed rate alone, whose samples are enough to show small shares."""

    @classmethod
    def of(cls, now: float, recent: float, usual: float) -> "Gain":
        return cls(max(now + recent - 2 * usual, 0.0), max(recent - usual, 0.0))

    def times(self, factor: float) -> "Gain":
        return Gain(self.fitted * factor, self.lasting * factor)


class Familiarity(NamedTuple):
    whole: bool
    """The gain is more of something normal."""
    sessions: bool
    """The session packets in it are."""


def explain_gain(
    known: Fibers | None, gains: Mapping[int, Gain], usual: UsualMix, is_host: bool
) -> Familiarity:
    """Whether a sum of the `known` mixes and of the target's own usual mix fits its gains, which are by kind.

    The sum has no negative terms: with them, a web server less a download would explain a flood of ACKs.
    """
    gained_kinds = np.fromiter(gains, np.int64)
    kinds = unique(np.concatenate([gained_kinds, usual.kinds, known.rows if known else gained_kinds]))
    fitted, lasting = np.zeros((2, len(kinds)))
    fitted[kinds.searchsorted(gained_kinds)] = [gain.fitted for gain in gains.values()]
    lasting[kinds.searchsorted(gained_kinds)] = [gain.lasting for gain in gains.values()]

    own_mix, known_mixes = np.zeros((len(kinds), 1)), np.zeros((len(kinds), len(known or ())))
    usual_packets = usual.by_kind.packets
    if usual_packets @ KindColumns(usual.kinds).unsolicited < MOST_UNSOLICITED * usual_packets.sum():
        own_mix[kinds.searchsorted(usual.kinds)] = np.sqrt(usual_packets)[:, None]
    if known:
        known_mixes[kinds.searchsorted(known.rows), known.owners] = known.values
    mixes = np.hstack([own_mix, known_mixes])

    kind, whole = KindColumns(kinds), _fits(mixes, fitted)
    sessions = ~kind.needs_no_handshake
    bare = sessions & ((kind.shape == BARE) | (kind.shape == BARE_UNFLAGGED))
    if is_host and lasting @ bare > ONLY_ACKNOWLEDGEMENTS * (lasting @ sessions):
        # R may know some host that gets only acknowledgements. They are normal here only if this is one.
        return Familiarity(whole, _fits(own_mix * sessions[:, None], fitted * sessions))
    return Familiarity(whole, whole or _fits(mixes, fitted * sessions))


def _fits(mixes: Floats, packets: Floats) -> bool:
    """`mixes` has a column for each mix, and a row for each kind of `packets`."""
    _, residual = nnls(ratio(mixes, np.linalg.norm(mixes, axis=0)), np.sqrt(packets))
    return bool(residual**2 <= EPSILON**2 * packets.sum())


def learn_mixes(
    model: DynamicCTD,
    step: int,
    hosts: Keys,
    cells: RememberedCells,
    mean_seconds: float,
    step_seconds: float,
) -> None:
    """Run one CTD-D update on these hosts' `cells`, whose rates are means over `mean_seconds`."""
    owners, rates = cells.owners, cells.earlier
    total = rates.summed_by(owners, len(hosts))
    unsolicited = sum_by(owners, rates.packets * KindColumns(cells.kinds).unsolicited, len(hosts))
    sampling = 1 + ratio(total.variance, total.packets) * step_seconds
    enough_samples = total.packets * mean_seconds / sampling >= SAMPLES_OF_A_MIX
    fit = enough_samples & (unsolicited < MOST_UNSOLICITED * total.packets)
    if not fit.any():
        return
    kept = fit[owners] & (rates.packets > 0)
    bounds = np.append(owners[kept].searchsorted(np.flatnonzero(fit)), kept.sum())
    fibers = Fibers(bounds, cells.kinds[kept], np.sqrt(rates.packets[kept]), as_rows(hosts[fit])[:, None])
    residuals = model.basis.project(fibers).residual_norms
    novelty = residuals * (residuals**2 > EPSILON**2 * fibers.squared_norms)
    model.update(fibers, step=step, examine=largest(novelty, OFFERED))
