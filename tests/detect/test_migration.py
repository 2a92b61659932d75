"""The detector's state of format 1 opens whole, and a state with a part missing does not."""

from dataclasses import replace

import numpy as np
import pytest

from ctd_worker.detect.baselines.ticks import Ticks
from ctd_worker.detect.baselines.usual_sources import UsualSources
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.errors import UserError
from ctd_worker.steps.rows import counts, unpack_kinds
from ctd_worker.steps.slab import Slab, merge
from tests.support.sampled import Sampled
from tests.support.traffic import EPOCH, OTHER, feed, restored, victims
from tests.support.version_1 import stored_pipeline


@pytest.fixture(params=["residual", "paper"])
def old(request):
    """The released worker's state in mid-attack, what is known of it, and its settings."""
    pipeline, facts = stored_pipeline(request.param)
    return pipeline["detector"], facts, DetectorSettings(detector=request.param)


def test_the_factors_open_and_the_incidents_end_under_their_own_ids(old):
    state, facts, settings = old
    rosters = [each["roster"] for each in state["incidents"]["open"] if each["facts"]["announced"]]
    detector = make_detector(settings, restored(make_detector(settings, state).to_state()))
    assert detector.status().fibers == facts["fibers"] > 0
    ends = detector.end_incidents()
    assert sorted(end.id for end in ends) == facts["open"]
    assert sorted(len(end.attackers) for end in ends) == sorted(
        min(len(each["packets"]), 1000) for each in rosters
    )


def test_baselines_and_regular_clients_are_kept_and_only_the_new_view_warms_up():
    state, settings = stored_pipeline("residual")[0]["detector"], DetectorSettings()
    detector = make_detector(settings, state)
    new, baselines = detector.to_state(), state["baselines"]
    current = baselines["written"] == baselines["ticks"]
    past = UsualSources(settings, new.who.usual).recall(
        baselines["keys"][current], Ticks(baselines["ticks"] + 1, 0, 1, 1, 1, 0, 1)
    )
    assert current.any()
    np.testing.assert_allclose(
        np.transpose([past.mean.seen, past.mean.packets, past.mean.bytes]),
        baselines["values"][current, 4:7],
        rtol=1e-5,
    )
    np.testing.assert_allclose(past.peak.lines.T, baselines["values"][current, 7:9])
    assert new.clients.keys.tolist() == state["regulars"]["keys"].tolist() != []
    assert new.clients.values[:, 0].tolist() == state["regulars"]["first"].tolist()
    assert (new.who.ticks.warming, new.what.ticks.warming, detector.status().warmup_remaining) == (
        False,
        True,
        60,
    )


def test_a_small_crowd_is_found_in_the_first_step_after_an_upgrade():
    state = stored_pipeline("residual")[0]["detector"]
    traffic, now = Sampled(1), (state["clock"]["step"] + 1) * 5 - EPOCH
    traffic.send(None, OTHER, now, now + 5, 400)
    assert victims(feed(make_detector(DetectorSettings(), state), traffic.slabs())) == [OTHER]


def test_open_steps_get_their_kinds_and_add_up_with_new_rows():
    stored = stored_pipeline("residual")[0]["steps"]["open"][0]
    slab = Slab.from_state(stored)
    assert counts(slab.rows)[:, :4].tolist() == stored["rows"][4:8].T.view(np.float64).tolist()
    assert len(np.unique(unpack_kinds(slab.rows))) > 1
    twice = merge([slab, replace(Slab.from_state(restored(slab.to_state())))], 10**6)
    assert (len(twice), twice.packets.sum()) == (len(slab), 2 * slab.packets.sum())


@pytest.mark.parametrize("version", [1, 2])
def test_a_missing_part_is_an_error(old, version):
    state, _, settings = old
    state = state if version == 1 else restored(make_detector(settings, state).to_state())
    for name in state.keys() - {"version"}:
        with pytest.raises(UserError, match=name):
            make_detector(settings, {key: part for key, part in state.items() if key != name})
