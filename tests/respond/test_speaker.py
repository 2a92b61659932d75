"""When the plan may be spoken. The output is that of a dry run, and times are seconds from zero."""

import pytest

from ctd_worker.config.load import load_config
from ctd_worker.respond.bgp.speaker import BgpSpeaker
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.networks import ProtectedNetworks
from tests.support.responding import PROTECT, notice

MAX_AGE = 1000


@pytest.fixture
def speaker():
    config = load_config({"hold": "0", "max_age": str(MAX_AGE)}, {})
    return BgpSpeaker(config, ProtectedNetworks(PROTECT), None, RespondMetrics(), 0.0)


@pytest.fixture
def said(capsys):
    """The verbs of the commands since the last call."""
    return lambda: [line.split()[0] for line in capsys.readouterr().out.splitlines()]


def test_nothing_is_announced_until_the_history_has_been_read(speaker, said):
    speaker.take(notice(), 0)
    speaker.turn(5, caught_up=False)
    assert said() == []
    speaker.take(notice("end"), 6)
    speaker.turn(6, caught_up=True)
    assert said() == ["withdraw"]


def test_rules_outlast_an_outage_until_max_age(speaker, said):
    speaker.take(notice(), 0)
    speaker.turn(0, caught_up=True)
    assert said() == ["announce"]
    speaker.turn(MAX_AGE, caught_up=False)
    assert said() == []
    speaker.turn(MAX_AGE + 1, caught_up=False)
    assert said() == ["withdraw"]
