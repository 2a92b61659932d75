"""A script keeps one ban for each victim, whatever the number of its incidents."""

import pytest

from ctd_worker.respond.hooks.hook import HookError
from tests.support.outbox_run import MAX_AGE, OTHER, Run


def with_a_failing_unban():
    run = Run(bans=True)
    run.trouble = lambda delivery: HookError("exit status 1") if delivery.closes else None
    assert run.publish("start", "end") == ["start"]
    return run


def test_a_working_script_gets_every_unban():
    run = Run(bans=True)
    run.publish("start", "end", wait=0)
    assert run.publish("start", id="second") == ["start", "end", "start"]


def test_a_new_ban_replaces_the_unban_that_fails():
    run = with_a_failing_unban()
    run.wait(300)
    assert run.publish("start", id="second") == ["start"]
    assert run.metric("deliveries_total", outcome="replaced") == 1
    assert (run.progress.offset, len(run.progress.open_incidents)) == (3, 1)
    run.trouble = lambda _: None
    assert run.publish("end", id="second") + run.wait(2 * MAX_AGE) == ["end"]


def test_an_unban_is_given_up_neither_for_its_age_nor_for_another_victim():
    run = with_a_failing_unban()
    run.publish("start", victim=OTHER, id="second")
    run.wait(3 * MAX_AGE)
    run.trouble = lambda _: None
    assert sorted(run.wait(61)) == ["end", "expiry"]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_victim_is_unbanned_though_the_ban_that_replaced_its_unban_never_succeeds(restarts):
    run = with_a_failing_unban()
    run.trouble = lambda _: HookError("exit status 1")
    run.publish("start", id="second")
    assert run.metric("deliveries_total", outcome="replaced") == 1
    run.wait(MAX_AGE + 10)
    run.trouble = lambda _: None
    if restarts:
        run = Run(bans=True, after=run, now=run.now)
    assert run.wait(61) == ["expiry"]


@pytest.mark.parametrize("events_saved", [0, 1, 2])
@pytest.mark.parametrize("pause", [10, 2 * MAX_AGE])
def test_events_that_are_served_again_do_not_lift_a_newer_ban(events_saved, pause):
    run = Run(bans=True)
    positions = [run.progress]
    for kind in ("start", "end"):
        run.publish(kind)
        positions.append(run.progress)
    run.wait(pause)
    run.publish("start", id="second")
    again = Run(bans=True, after=run, saved=positions[events_saved], now=run.now)
    assert set(again.wait(5)) == {"start"}
    assert again.publish("end", id="second") + again.wait(2 * MAX_AGE) == ["end"]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("old_one_ends", [False, True])
def test_the_end_or_expiry_of_an_older_incident_does_not_lift_a_newer_ban(old_one_ends, restarts):
    run = Run(bans=True)
    run.publish("start")
    run.wait(MAX_AGE // 2)
    run.publish("start", id="second")
    if restarts:
        run = Run(bans=True, after=run, now=run.now)
    assert run.publish(*["end"] * old_one_ends, wait=MAX_AGE - 100) == []
    assert run.publish("end", id="second") + run.wait(2 * MAX_AGE) == ["end"]


def test_an_older_incident_does_not_keep_a_ban_and_its_next_news_bans_again():
    run = Run(bans=True)
    run.publish("start")
    assert run.publish("start", "end", id="second") == ["start", "end"]
    assert run.publish("update") == ["update"]
