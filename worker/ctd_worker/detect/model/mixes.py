"""The view `what`: R holds real mixes of this network, such as a web server's or a subscriber's.

A fiber is the square root of a target's packet rate in each kind, which evens out the noise of sampling.
"""

import numpy as np
from scipy.optimize import nnls

from ctd_worker.ctd import DynamicCTD, Fibers
from ctd_worker.detect.arrays import Floats, as_rows, largest, ratio, sum_by
from ctd_worker.detect.measure.rates import PPS, VARIANCE
from ctd_worker.detect.measure.traits import MAYBE_SESSION, SESSION, UNSOLICITED, traits_of
from ctd_worker.detect.model.factors import OFFERED
from ctd_worker.detect.model.usual_rates import UsualMix
from ctd_worker.detect.thresholds import DOMINANT, EPSILON, MIX_SAMPLES, NEARLY_ALL
from ctd_worker.steps.keys import Indices, Keys
from ctd_worker.steps.kinds import BARE, BARE_UNFLAGGED, Kinds, split_kinds


def explain_gain(
    columns: Fibers | None, kinds: Kinds, gain: Floats, usual: UsualMix, is_prefix: bool
) -> tuple[bool, bool]:
    """Whether a target's gain in these kinds is a known mix, and whether the sessions in it are.

    It is known if a sum of R's `columns` and of the target's own usual mix fits it. The sum has no negative
    terms: with them, a web server less a download would explain a flood of ACKs. `gain` has two lines:
    the packets a second to be fitted, and a smoothed rate whose samples are enough to show small shares.
    """
    rows = np.unique(np.concatenate([kinds, usual.kinds, columns.rows if columns else kinds]))
    mixes = np.zeros((len(rows), len(columns or ()) + 1))
    gained, traits = np.zeros(len(rows)), traits_of(rows)
    if columns:
        mixes[rows.searchsorted(columns.rows), columns.owners + 1] = columns.values
    gained[rows.searchsorted(kinds)] = gain[0]
    # A slow flood would soon be its victim's own mix.
    unsolicited = usual.rates[PPS] @ (traits_of(usual.kinds) & UNSOLICITED > 0)
    if unsolicited < (1 - DOMINANT) * usual.rates[PPS].sum():
        mixes[rows.searchsorted(usual.kinds), 0] = np.sqrt(usual.rates[PPS])
    whole, in_sessions = _fits(mixes, gained), traits & (SESSION | MAYBE_SESSION) > 0
    sessions = gained * in_sessions
    # R may know a host that gets only acknowledgements, but new clients would ask for something too.
    lasting = gain[1] * in_sessions[rows.searchsorted(kinds)]
    shapes = split_kinds(kinds)[3]
    bare = lasting @ ((shapes == BARE) | (shapes == BARE_UNFLAGGED))
    if not is_prefix and bare > NEARLY_ALL * lasting.sum():
        return whole, _fits(mixes[:, :1] * in_sessions[:, None], sessions)
    return whole, whole or _fits(mixes, sessions)


def _fits(mixes: Floats, rates: Floats) -> bool:
    residual = nnls(ratio(mixes, np.linalg.norm(mixes, axis=0)), np.sqrt(rates))[1]
    return bool(residual**2 <= EPSILON**2 * rates.sum())


def learn_mixes(
    model: DynamicCTD,
    step: int,
    hosts: Keys,
    cells: tuple[Indices, Kinds, Floats],
    seconds: float,
    step_seconds: float,
) -> None:
    """Run one CTD-D update on these hosts' mean rates over `seconds`, as `UsualRates.mixes` gives them."""
    owners, kinds, rates = cells
    unsolicited = rates[PPS] * (traits_of(kinds) & UNSOLICITED > 0)
    packets, variance, suspect = sum_by(
        owners, np.array([rates[PPS], rates[VARIANCE], unsolicited]), len(hosts)
    )
    samples = packets * seconds / (1 + ratio(variance, packets) * step_seconds)
    fit = (samples >= MIX_SAMPLES) & (suspect < (1 - DOMINANT) * packets)
    kept, chosen = fit[owners] & (rates[PPS] > 0), fit.nonzero()[0]
    if not len(chosen):
        return
    bounds = np.append(owners[kept].searchsorted(chosen), kept.sum())
    fibers = Fibers(bounds, kinds[kept], np.sqrt(rates[PPS, kept]), as_rows(hosts[chosen])[:, None])
    residuals = model.basis.project(fibers).residual_norms
    novel = residuals * (residuals**2 > EPSILON**2 * fibers.squared_norms)
    model.update(fibers, step=step, examine=largest(novel, OFFERED))
