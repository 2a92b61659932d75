"""What routers, scripts and people get of an incident whose traffic may be wanted."""

from ipaddress import ip_address

import pytest
from msgspec.structs import replace

from ctd_worker.errors import UserError
from ctd_worker.respond.bgp.policy import RoutePolicy
from ctd_worker.respond.hooks.chat import chat_text, summary_text
from ctd_worker.respond.hooks.doubts import DAY, DoubtScreen
from ctd_worker.respond.hooks.hook import Delivery, Doubts, HookError
from tests.support.outbox_run import MAX_AGE, OTHER, Run
from tests.support.responding import NTP, SYN, VICTIM, a_scope, notice
from tests.support.sample_events import EPOCH

IF_ATTACK = replace(NTP, safe=False, safe_if_attack=True)
RECURRING = {"doubtful": True, "recurs": 3}


def demand(packets, **chosen):
    policy = RoutePolicy(a_scope(**chosen))
    return policy.demand(notice(filters=[packets], doubtful=True))


@pytest.mark.parametrize(
    ("packets", "chosen", "actions", "refusals"),
    [
        (IF_ATTACK, {}, [], ["doubtful"]),
        (IF_ATTACK, {"rate_limit": 1e6}, [], ["doubtful"]),
        (IF_ATTACK, {"rate_limit": 1e6, "doubtful_filters": "limit"}, ["rate_limit"], []),
        (IF_ATTACK, {"doubtful_filters": "discard"}, ["discard"], []),
        (SYN, {"rate_limit": 1e6}, [], ["doubtful"]),
        (SYN, {"doubtful_filters": "discard"}, [], ["not_safe"]),
        (SYN, {"rate_limit": 1e6, "doubtful_filters": "discard"}, ["rate_limit"], []),
        (NTP, {}, ["discard"], []),
    ],
)
def test_traffic_that_may_be_wanted_gets_a_rule_only_on_request(packets, chosen, actions, refusals):
    found = demand(packets, **chosen)
    assert ([route.action for route in found.routes], list(found.refusals)) == (actions, refusals)


def test_limiting_doubtful_traffic_needs_a_rate():
    with pytest.raises(UserError, match="needs --rate-limit"):
        demand(IF_ATTACK, doubtful_filters="limit")


def test_a_blackhole_threshold_holds_in_spite_of_doubt():
    hops = (ip_address("192.0.2.1"), ip_address("100::1"))
    found = demand(IF_ATTACK, blackhole_above=(("pps", 1e3),), blackhole_next_hops=hops)
    assert [route.action for route in found.routes] == ["blackhole"]


def spared_script(**more):
    return Run(bans=True, exec_certain_only=True, **more)


def test_a_webhook_hears_all_and_a_script_by_default_bans_once():
    for run, expected in (Run(), ["start", "update", "end"]), (Run(bans=True), ["start", "end"]):
        assert run.publish("start", **RECURRING) + run.publish("update", "end") == expected


@pytest.mark.parametrize("end_is_doubtful", [True, False])
def test_a_spared_script_gets_neither_ban_nor_unban(end_is_doubtful):
    run = spared_script()
    assert run.publish("start", "update", doubtful=True) + run.publish("end", doubtful=end_is_doubtful) == []
    assert (run.metric("deliveries_total", outcome="spared"), run.progress.offset) == (1, 3)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_spared_script_bans_and_unbans_an_incident_that_turns_certain(restarts):
    run, calls = spared_script(), []
    for kind, doubtful in (("start", True), ("update", False), ("update", False), ("end", False)):
        calls.append(run.publish(kind, doubtful=doubtful))
        run = spared_script(after=run, now=run.now) if restarts else run
    assert calls == [[], ["update"], [], ["end"]]


def test_a_ban_that_still_waits_gets_its_unban_though_the_end_is_doubtful():
    run = spared_script()
    run.trouble = lambda _: HookError("exit status 1")
    run.publish("start")
    run.publish("end", doubtful=True)
    run.trouble = lambda _: None
    assert run.wait(10) == ["start", "end"]


def test_a_ban_from_before_the_setting_is_lifted():
    run = Run(bans=True)
    run.publish("start", doubtful=True)
    again = spared_script(after=run, now=run.now)
    again.publish("update", doubtful=True)
    again.publish("end", doubtful=True)
    assert again.calls == [("unban", VICTIM, "incoming")]


@pytest.mark.parametrize("restarts", [False, True])
def test_chat_hears_once_that_a_doubt_has_turned_certain(restarts):
    run = Run(chat=True)
    assert run.publish("start", "update", doubtful=True) == ["start"]
    run.publish("update", "update", wait=0)
    run = Run(chat=True, after=run, now=run.now) if restarts else run
    assert run.wait(2) == ["update"]
    assert run.publish("update", doubtful=True) + run.publish("update") == []
    assert run.publish("end") == ["end"]


@pytest.mark.parametrize("restarts", [False, True])
def test_chat_hears_of_a_recurring_doubt_once_a_day(restarts):
    run, told = Run(chat=True), {}
    for hour in (0, 1, 23, 25, 26, 50):
        run.now = hour * 3600.0
        run = Run(chat=True, after=run, now=run.now) if restarts else run
        run.wait(1)
        told[hour] = run.publish("start", "update", "end", id=str(hour), **RECURRING)
    both = ["start", "end"]
    assert told == {0: both, 1: [], 23: [], 25: both, 26: [], 50: both}


def test_a_recurring_doubt_silences_nothing_else():
    run = Run(chat=True)
    run.publish("start", "end", **RECURRING, wait=60)
    assert run.publish("start", victim=OTHER, id="elsewhere", **RECURRING) == ["start"]
    assert run.publish("start", id="new", doubtful=True) == ["start"]
    assert run.publish("start", id="certain", recurs=3) == ["start"]
    assert run.publish("start", id="repeat", **RECURRING) == []
    assert run.publish("update", "end", id="repeat", recurs=3) == ["update", "end"]


def test_a_doubt_that_was_not_told_does_not_expire_in_chat():
    run = Run(chat=True)
    run.publish("start", "end", **RECURRING)
    assert run.publish("start", id="repeat", **RECURRING, wait=MAX_AGE + 10) == []


def test_an_incident_with_no_news_for_a_day_is_forgotten():
    screen = DoubtScreen(Doubts.DAILY)
    for incident in ("silent", "lasting"):
        screen.delivery_of(notice(id=incident))
    screen.delivery_of(notice("update", id="lasting", at=100))
    screen.delivery_of(notice(id="told", at=100, **RECURRING))
    screen.forget(DAY + 1)
    ends = [notice("end", id=incident, at=DAY + 1, **RECURRING) for incident in ("silent", "lasting")]
    assert [screen.delivery_of(each) is not None for each in ends] == [False, True]


def test_chat_calls_a_doubt_unusual_traffic_and_repeats_no_free_text():
    doubt = {"at": EPOCH, "doubt": "<!channel>", **RECURRING}
    start, end = Delivery(notice(**doubt)), Delivery(notice("end", **doubt))
    assert chat_text(start) == (
        f"Unusual traffic at 2023-11-14 22:13:20 UTC: `{VICTIM}` receives 100 Mbit/s and 12.5k packets/s"
        " (usually 90 kbit/s and 80 packets/s). Sources: 10. It may be wanted. Like incidents in the last"
        " week: 3. Repeats are told once a day at most."
    )
    assert f"UTC: unusual traffic on `{VICTIM}`. It lasted" in chat_text(end)
    certain = Delivery(notice("update", OTHER, at=EPOCH), confirms=True)
    assert chat_text(certain).startswith("Attack at")
    assert chat_text(certain).endswith("It began as unusual traffic, and is no longer in doubt.")
    assert summary_text([start, certain]).splitlines() == [
        "Summary of 2 incidents, up to 2023-11-14 22:13:20 UTC.",
        "Under attack: 1",
        f"• DNS reflection on `{OTHER}`, 100 Mbit/s and 12.5k packets/s",
        "Unusual traffic, which may be wanted: 1",
        f"• unusual traffic on `{VICTIM}`, 100 Mbit/s and 12.5k packets/s",
    ]
