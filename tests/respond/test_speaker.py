"""When the plan may be spoken. The output is that of a dry run, and times are seconds from zero."""

import pytest
from msgspec.structs import replace

from ctd_worker.config.load import load_config
from ctd_worker.respond.bgp.speaker import BgpSpeaker
from ctd_worker.respond.conditions import Conditions
from ctd_worker.respond.metrics import RespondMetrics
from ctd_worker.respond.recorder import Recorder
from ctd_worker.respond.updates import scope_of
from tests.support.responding import DNS, NTP, PROTECT, a_filter, notice

MAX_AGE = 1000
WEEK = 7 * 86_400


def a_speaker(now=0.0, **flags):
    config = load_config({"max_age": str(MAX_AGE), "protect": PROTECT, **flags}, {})
    speaker = BgpSpeaker(config, Conditions(scope_of(config)), None, Recorder("group"), RespondMetrics(), now)
    speaker.begin_pass("topic")
    return speaker


def read(speaker, notices, now):
    for each in notices:
        speaker.take(each, now)
    speaker.turn(now, caught_up=True)


@pytest.fixture
def speaker():
    return a_speaker(hold="0")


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


def test_a_rate_limit_replaces_a_discard_that_is_no_longer_safe(capsys):
    speaker = a_speaker(rate_limit="8Mbps")
    read(speaker, [notice()], 0)
    read(speaker, [notice("update", at=5, filters=[replace(NTP, safe=False)])], 5)
    first, second = capsys.readouterr().out.splitlines()
    assert second == first.replace("discard", "rate-limit 1000000") != first


def test_rules_outlast_an_outage_until_max_age(speaker, said):
    speaker.take(notice(), 0)
    speaker.turn(0, caught_up=True)
    assert said() == ["announce"]
    speaker.turn(MAX_AGE, caught_up=False)
    assert said() == []
    speaker.turn(MAX_AGE + 1, caught_up=False)
    assert said() == ["withdraw"]


def test_a_history_that_is_read_after_a_long_outage_announces_nothing_on_the_way(speaker, said):
    now = MAX_AGE + 100
    speaker.take(notice(at=now - 50), now)
    speaker.turn(now, caught_up=False)
    read(speaker, [notice("end", at=now - 10)], now)
    assert said() == []


@pytest.mark.parametrize("harm_comes_first", [False, True])
@pytest.mark.parametrize(("harm_at", "verbs"), [(170, ["withdraw"]), (-10, ["announce"])])
def test_the_order_of_partitions_does_not_decide_whether_a_rule_is_held(
    said, harm_comes_first, harm_at, verbs
):
    host = [notice(filters=[DNS]), notice("end", at=160)]
    all_udp = a_filter(protocol=17, safe=False)
    prefix = [notice("start", "203.0.113.0/24", at=harm_at, filters=[all_udp], partition=1)]
    read(a_speaker(180), prefix + host if harm_comes_first else host + prefix, 180)
    assert said() == verbs


def test_old_incidents_are_forgotten_on_the_way_but_not_by_another_partitions_clock(said):
    hops = ["192.0.2.1", "100::1"]
    speaker = a_speaker(WEEK, blackhole_above=["1Mpps"], blackhole_next_hop=hops)
    lasting = [notice("update", at=at, pps=10, filters=[]) for at in range(600, WEEK + 1, 600)]
    others = [
        notice(kind, "203.0.113.11", at=at, id=str(at), partition=1)
        for at in range(0, WEEK - 10_000, 5000)
        for kind in ("start", "end")
    ]
    for each in [notice(pps=2e6, filters=[]), *others]:
        speaker.take(each, WEEK)
    assert len(speaker._plan.recent_routes()) < 5
    read(speaker, lasting, WEEK)
    assert said() == ["announce"]


def test_a_second_pass_over_the_topic_changes_no_rule(speaker, said):
    old = [notice(id="old", filters=[replace(NTP, safe=False)]), notice("end", at=160, id="old")]
    topic = [*old, notice(at=WEEK - 60), notice("update", at=WEEK, filters=[NTP, DNS])]
    topic += [notice(at=WEEK, id="new", filters=[replace(DNS, safe=False)])]
    topic += [notice("end", at=WEEK + 1, id="new")]
    read(speaker, topic, WEEK + 1)
    assert said().count("announce") == 1
    speaker.begin_pass("topic")
    read(speaker, topic, WEEK + 2)
    assert said() == []


def test_rules_outlast_a_topic_that_is_made_again(speaker, said):
    read(speaker, [notice()], 0)
    speaker.begin_pass("another topic")
    read(speaker, [], 5)
    assert said() == ["announce"]
    read(speaker, [notice("end", at=10)], 10)
    assert said() == ["withdraw"]
