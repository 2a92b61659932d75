"""Receivers that refuse a post, that ask us to wait, or that people must read."""

from itertools import pairwise

import pytest

from ctd_worker.respond.hooks.allowance import BURST, INTERVAL
from ctd_worker.respond.hooks.hook import HookError
from tests.support.outbox_run import MAX_AGE, OTHER, Run


def answer(status, retry_after=0.0):
    return HookError(f"HTTP status {status}", retry_after, status)


def storm(run, hosts, wait=0):
    for host in hosts:
        run.publish("start", victim=f"203.0.113.{host}", wait=wait)


@pytest.mark.parametrize(
    ("status", "takes_others", "new_attack", "given_up"),
    [
        (400, False, False, True),
        (413, False, False, True),
        (422, False, False, True),
        (404, False, False, False),
        (403, True, False, True),
        (404, False, True, True),
        (500, True, False, False),
        (500, False, True, False),
        (500, True, True, True),
        (408, True, True, False),
        (429, True, True, False),
        (None, True, True, False),
    ],
)
def test_when_a_post_that_always_fails_is_given_up(status, takes_others, new_attack, given_up):
    run = Run()
    run.trouble = lambda delivery: answer(status) if delivery.closes else None
    run.publish("start", "end")
    run.publish(*["start"] * takes_others, victim=OTHER)
    run.publish(*["start"] * new_attack, id="second", wait=200)
    assert run.metric("deliveries_total", outcome="refused") == given_up
    assert run.metric("waiting_deliveries") == (0 if given_up else 1 + new_attack)
    assert run.progress.offset == (len(run.topic) if given_up else 1)


def test_a_passing_400_loses_nothing():
    run = Run()
    run.trouble = lambda _: answer(400) if len(run.attempts) < 3 else None
    assert run.publish("start", wait=5) == ["start"]


def test_a_refused_end_is_not_followed_by_an_expiry():
    run = Run(chat=True)
    run.publish("start")
    run.trouble = lambda _: answer(400)
    run.publish("end", wait=2 * MAX_AGE)
    assert run.metric("deliveries_total", outcome="refused") == 1


@pytest.mark.parametrize(
    ("error", "pause"),
    [(answer(429, 30), 30), (answer(503, 30), 30), (answer(429), 0.5), (answer(429, 1e9), 600)],
)
def test_the_whole_hook_waits_when_asked_and_then_posts_singly(error, pause):
    run = Run()
    run.trouble = lambda _: error if len(run.attempts) == 1 else None
    run.publish("start", wait=0.5)
    storm(run, range(100, 120))
    assert len(run.wait(620)) == 21
    assert run.attempts[1] == pause + 0.25
    assert len(set(run.attempts)) == len(run.attempts)

    storm(run, range(120, 124))
    run.wait(1)
    assert len(set(run.attempts[-4:])) == 1


def test_a_run_that_must_end_does_so_though_its_receiver_is_always_busy():
    run = Run()
    run.trouble = lambda _: answer(429)
    storm(run, range(100))
    run.wait(30, most_attempts=6)
    assert run.courier.is_exhausted(6)
    assert run.progress.offset == 0


def test_a_few_attacks_get_a_chat_message_each():
    run = Run(chat=True)
    storm(run, range(BURST))
    assert run.wait(2) == ["start"] * BURST


def test_a_sudden_storm_is_one_summary_and_each_of_its_attacks_is_closed_later():
    run = Run(chat=True)
    storm(run, range(100))
    assert (run.wait(1), run.summaries, run.progress.offset) == (["summary"], [100], 100)
    assert run.metric("deliveries_total", outcome="delivered") == 100
    assert (run.wait(MAX_AGE + 10), run.summaries) == (["summary"], [100, 100])


def test_a_storm_that_builds_up_is_summarized_at_intervals():
    run = Run(chat=True)
    storm(run, range(100), wait=0.5)
    run.wait(INTERVAL)
    assert run.delivered == ["start"] * BURST + ["summary"] * 5
    assert sum(run.summaries) == 100 - BURST
    assert {later - earlier for earlier, later in pairwise(run.attempts[BURST:])} == {INTERVAL}
