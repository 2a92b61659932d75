"""Single attempts, on a real server and real programs."""

import json
import threading
from base64 import b64encode
from pathlib import Path

import pytest

from ctd_worker.errors import UserError
from ctd_worker.respond.hooks.hook import Delivery, HookError
from ctd_worker.respond.hooks.script import Script
from ctd_worker.respond.hooks.webhook import ChatWebhook, Webhook, seconds_to_wait
from tests.support.responding import NTP, PROTECT, SYN, VICTIM, conditions_of, notice, write_script
from tests.support.sample_events import EPOCH
from tests.support.system import free_port, wait_for

START, END = Delivery(notice(at=EPOCH, filters=[NTP, SYN])), Delivery(notice("end", at=EPOCH + 215))
ANY = conditions_of()


def script(path, body, timeout=10, protect=(), ignore=()):
    return Script(str(write_script(path / "notify", body)), timeout, conditions_of(protect, ignore))


def test_a_webhook_gets_the_event_unchanged_with_a_key_that_only_repeats_share(receiver):
    hook = Webhook("webhook", receiver.url, 10, ANY)
    updates = [Delivery(notice("update", at=EPOCH + after)) for after in (10, 20)]
    for delivery in (START, START, *updates, END):
        hook.send(delivery)
    assert receiver.posts[0].body == START.notice.raw
    assert receiver.posts[0].headers["Content-Type"] == "application/json"
    keys = [post.headers["Idempotency-Key"] for post in receiver.posts]
    assert keys[0] == keys[1]
    assert len(set(keys)) == 4


def test_a_login_in_the_url_is_sent_as_basic_authentication(receiver):
    Webhook("webhook", receiver.url.replace("//", "//noc:p%40ss@"), 10, ANY).send(START)
    assert receiver.posts[0].headers["Authorization"] == "Basic " + b64encode(b"noc:p@ss").decode()


@pytest.mark.parametrize("status", [302, 404, 429, 503])
def test_anything_but_success_is_a_failure(receiver, status):
    receiver.answer, receiver.headers = lambda _: status, {"Location": "/login", "Retry-After": "7"}
    with pytest.raises(HookError, match=f"^HTTP status {status}$") as caught:
        Webhook("webhook", receiver.url, 10, ANY).send(START)
    assert (caught.value.status, caught.value.retry_after) == (status, 7)


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("1.5", 1.5),
        ("Tue, 14 Nov 2023 22:15:20 GMT", 120),
        ("Tue, 14 Nov 2023 22:00:00 GMT", 0),
        ("Tue, 14 Nov 99999999999 22:00:00 GMT", 0),
        ("inf", 0),
        ("", 0),
    ],
)
def test_retry_after_is_seconds_or_a_date(header, seconds):
    assert seconds_to_wait(header, 1_700_000_000) == seconds


def test_a_webhook_that_hangs_or_is_down_fails_without_naming_its_url(receiver):
    release = threading.Event()
    receiver.answer = lambda _: release.wait() and 200
    for url, cause in ((receiver.url, "timed out"), (f"http://127.0.0.1:{free_port()}/s3cret", "refused")):
        with pytest.raises(HookError, match=cause) as caught:
            Webhook("webhook", url, 0.1, ANY).send(START)
        assert "s3cret" not in str(caught.value)
    release.set()


def test_chat_messages(receiver):
    for delivery in (START, END, Delivery(START.notice, expired=True)):
        ChatWebhook("chat", receiver.url, 10, ANY).send(delivery)
    assert [post.json for post in receiver.posts] == [
        {
            "text": f"Attack at 2023-11-14 22:13:20 UTC: DNS reflection on `{VICTIM}`, with 100 Mbit/s and"
            " 12.5k packets/s (usually 90 kbit/s and 80 packets/s). Sources: 10. Filters that are safe to"
            " apply: 1 of 2."
        },
        {
            "text": f"Ended at 2023-11-14 22:16:55 UTC: DNS reflection on `{VICTIM}`. It lasted 1 min 5 s,"
            " and peaked at 1.5 Gbit/s and 200k packets/s."
        },
        {
            "text": f"No news since 2023-11-14 22:13:20 UTC: DNS reflection on `{VICTIM}` is taken to be"
            " over. Check that the detector is running."
        },
    ]


def test_a_summary_counts_every_attack_and_names_the_heaviest(receiver):
    starts = [Delivery(notice("start", f"203.0.113.{n}", at=EPOCH, pps=n * 1000.0)) for n in range(10, 110)]
    hook = ChatWebhook("chat", receiver.url, 10, ANY)
    hook.send_summary([*starts, END, Delivery(starts[1].notice, expired=True)])
    lines = receiver.posts[0].json["text"].splitlines()
    assert lines[:3] == [
        "Summary of 100 attacks, up to 2023-11-14 22:16:55 UTC.",
        "Under attack: 98",
        "• DNS reflection on `203.0.113.109`, 872 Mbit/s and 109k packets/s",
    ]
    assert lines[12:] == [
        "• and 88 more, with fewer packets",
        "Ended: 1",
        f"• DNS reflection on `{VICTIM}`, 1.5 Gbit/s and 200k packets/s",
        "No news, so taken to be over (check that the detector is running): 1",
        "• DNS reflection on `203.0.113.11`, 88 Mbit/s and 11k packets/s",
    ]


def test_free_text_in_an_event_reaches_neither_chat_nor_a_header(receiver):
    text = "<!channel> @all\r\nX-Extra: 1"
    ChatWebhook("chat", receiver.url, 10, ANY).send(Delivery(notice(id=text, attackers=[text])))
    [post] = receiver.posts
    assert not any(word in f"{post.body} {post.headers}" for word in ("channel", "@all", "Extra"))


def test_a_script_gets_fastnetmons_arguments_and_the_event(tmp_path, capfd, monkeypatch):
    monkeypatch.setenv("CTD_WEBHOOK", "s3cret")
    hook = script(tmp_path, f'echo "$# $* $CTD_WEBHOOK"; cat >> {tmp_path}/input')
    hook.send(START)
    hook.send(END)
    output = capfd.readouterr()
    assert output.err == f"4 {VICTIM} incoming 12500 ban \n4 {VICTIM} incoming 12500 unban \n"
    assert output.out == ""
    lines = (tmp_path / "input").read_text().splitlines()
    assert [json.loads(line)["event"] for line in lines] == ["start", "end"]


def test_a_script_need_not_read_its_input(tmp_path):
    script(tmp_path, f"touch {tmp_path}/ran").send(Delivery(notice(attackers=["198.51.100.1"] * 20_000)))
    assert (tmp_path / "ran").exists()


def test_a_script_that_fails_is_a_failure(tmp_path):
    with pytest.raises(HookError, match="exit status 3"):
        script(tmp_path, "exit 3").send(START)


def test_a_script_past_its_time_limit_is_killed_with_its_children(tmp_path):
    with pytest.raises(HookError, match="killed after 1s"):
        script(tmp_path, f"sleep 600 & echo $! > {tmp_path}/pid; wait", timeout=1).send(START)
    command_line = Path("/proc", (tmp_path / "pid").read_text().strip(), "cmdline")
    wait_for(lambda: not command_line.exists() or not command_line.read_bytes(), "the child to die", 5)


def test_a_script_hears_only_of_victims_that_are_protected_whole(tmp_path):
    hook = script(tmp_path, "true", protect=PROTECT)
    victims = [VICTIM, "203.0.113.0/24", "203.0.112.0/23", "198.51.100.1"]
    assert [hook.covers(notice(victim=each)) for each in victims] == [True, True, False, False]


def test_an_ignored_host_is_never_reported_and_never_banned_with_its_network(tmp_path):
    notices = [notice(victim=each) for each in (VICTIM, "203.0.113.0/24", "203.0.113.11")]
    webhook = Webhook("webhook", "http://127.0.0.1/", 10, conditions_of([], [VICTIM]))
    assert [webhook.covers(each) for each in notices] == [False, True, True]
    for protect in ((), PROTECT):
        hook = script(tmp_path, "true", protect=protect, ignore=[VICTIM])
        assert [hook.covers(each) for each in notices] == [False, False, True]


def test_a_missing_program_is_refused_at_the_start():
    with pytest.raises(UserError, match="/no/such --flag is not a program"):
        Script("/no/such --flag", 1, conditions_of())
