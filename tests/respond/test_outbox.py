"""What a hook is given, in which order, and what is saved."""

from itertools import pairwise

import pytest

from ctd_worker.respond.hooks.hook import HookError
from tests.support.outbox_run import MAX_AGE, OTHER, Run


def test_a_webhook_gets_every_event_and_a_script_only_the_edges():
    events = ["start", "update", "update", "end"]
    assert Run().publish(*events) == events
    assert Run(every_event=False).publish(*events) == ["start", "end"]


def test_an_update_opens_an_incident_whose_start_was_never_seen():
    assert Run(every_event=False).publish("update", "update", "end") == ["update", "end"]


def test_a_failure_is_retried_with_backoff_and_keeps_its_place_in_line():
    run = Run()
    run.trouble = lambda _: HookError("down")
    run.publish("start", "end")
    run.wait(200)
    pauses = [later - earlier - 0.25 for earlier, later in pairwise(run.attempts)]
    assert pauses == [0.5, 1, 2, 4, 8, 16, 32, 60, 60]
    assert (run.metric("deliveries_total", outcome="failed"), run.metric("waiting_deliveries")) == (10, 2)
    assert run.metric("longest_wait_seconds") > 200
    assert run.progress.offset == 0
    run.trouble = lambda _: None
    assert run.wait(61) == ["start", "end"]
    assert run.progress.offset == 2


def test_a_receiver_can_ask_for_a_longer_pause():
    run = Run()
    run.trouble = lambda _: HookError("busy", retry_after=30)
    run.publish("start")
    run.wait(35)
    assert run.attempts == [0, 30.25]


@pytest.mark.parametrize("trouble", ["hang", HookError("refused"), RuntimeError("unforeseen")])
def test_failing_victims_do_not_hold_back_another(trouble):
    run = Run()
    run.trouble = lambda delivery: None if delivery.notice.event.victim == OTHER else trouble
    for host in range(100, 130):
        run.publish("start", victim=f"203.0.113.{host}")
    run.wait(30)
    assert run.publish("start", "end", victim=OTHER) == ["start", "end"]
    assert run.metric("deliveries_total", outcome="failed") >= 30


def test_an_old_incident_starts_nothing():
    run = Run()
    assert run.publish("start", "update", "end", age=MAX_AGE + 1) == []
    assert run.progress.offset == 3


def test_a_recent_event_brings_the_old_ones_of_its_incident():
    run = Run()
    assert run.publish("start", age=MAX_AGE + 1) == []
    assert run.publish("update") == ["start", "update"]


def test_a_ban_that_has_waited_too_long_is_dropped_but_never_an_unban():
    run = Run(every_event=False)
    run.trouble = lambda _: HookError("down")
    run.publish("start", "end")
    run.wait(MAX_AGE + 10)
    run.trouble = lambda _: None
    assert run.wait(61) == ["end"]
    assert run.metric("deliveries_total", outcome="too_old") == 1


def test_a_silent_incident_is_closed_once_and_opened_again_by_news():
    run = Run(every_event=False)
    run.publish("start")
    run.wait(500)
    run.publish("update")
    assert run.wait(MAX_AGE - 10) == []
    assert run.wait(20) == ["expiry"]
    restarted = Run(every_event=False, after=run, now=run.now)
    assert restarted.wait(2) == []
    assert restarted.publish("update") == ["update"]


def test_a_restart_repeats_no_ban_and_loses_no_unban():
    run = Run(every_event=False)
    run.publish("start")
    assert Run(every_event=False, after=run, now=10).publish("update", "end") == ["end"]
    assert Run(every_event=False, after=run, now=5 * MAX_AGE).wait(2) == ["expiry"]


def test_an_old_end_is_served_if_a_crash_may_have_hidden_its_ban():
    run = Run(every_event=False)
    run.trouble = lambda _: "hang"
    run.publish("start", "end")
    assert Run(every_event=False, after=run, now=5 * MAX_AGE).wait(2) == ["end"]
