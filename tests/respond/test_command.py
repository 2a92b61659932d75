"""The installed command, on a real broker."""

import re

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient

from tests.support.metrics import http_get, scrape
from tests.support.responding import DNS, NTP, VICTIM, a_filter, event, write_script
from tests.support.system import free_port
from tests.support.topics import create_topic, produce, unique_name

OTHER = "203.0.113.11"
BATCH = ("--from-beginning", "--until-end")
DRY_BGP = ("--exabgp", "--dry-run", "--protect", "203.0.113.0/24")


@pytest.fixture
def respond(ctd_worker, kafka, topic):
    """Starts a copy, with its metrics on its `port`. All copies of a test share a topic and a group."""
    group = unique_name("group")

    def start(*flags):
        port = free_port()
        place = ("--bootstrap-servers", kafka, "--output-topic", topic, "--group", group)
        process = ctd_worker("respond", *place, "--metrics-port", port, *flags)
        process.port = port
        return process

    return start


def commands(process):
    """The verb, the victim and the source port of each line printed."""
    pattern = r"(announce|withdraw) flow route \{ match \{ destination (\S+)/32;.* source-port =(\d+);.*"
    return [re.fullmatch(pattern, line).groups() for line in process.stdout.splitlines()]


def test_a_dry_run_plays_the_topic_back_and_a_restart_rebuilds_it(respond, kafka, topic):
    foreign = [b"not json", None, b"\xff", b'{"id": "x"}', event("start", "203.0.113.12; shutdown")]
    ignored = [event("start", "198.51.100.1"), event("start", "203.0.113.13", at=1e9)]
    produce(kafka, topic, [event(), *foreign, *ignored, event("update", filters=[DNS]), event("end")])
    producer = Producer({"bootstrap.servers": kafka, "transactional.id": topic})
    producer.init_transactions(60)
    for victim, settle in (
        ("203.0.113.14", producer.abort_transaction),
        (OTHER, producer.commit_transaction),
    ):
        producer.begin_transaction()
        producer.produce(topic, event("start", victim))
        producer.flush()
        settle()

    playback, restart = respond(*DRY_BGP, *BATCH), respond(*DRY_BGP, "--until-end")
    assert (playback.wait(), restart.wait()) == (0, 0)
    assert commands(playback) == [
        ("announce", VICTIM, "123"),
        ("withdraw", VICTIM, "123"),
        ("announce", VICTIM, "53"),
        ("withdraw", VICTIM, "53"),
        ("announce", OTHER, "123"),
    ]
    assert commands(restart) == [
        ("withdraw", VICTIM, "123"),
        ("withdraw", VICTIM, "53"),
        ("announce", OTHER, "123"),
    ]
    assert "no rule for 198.51.100.1: it is outside --protect" in playback.log
    assert f"skipped offset 1 of {topic}[0]" in playback.log


def test_a_restart_holds_no_rule_that_another_partition_has_found_harmful(respond, kafka):
    topic, all_udp = create_topic(kafka, partitions=2), a_filter(protocol=17, safe=False)
    # Whichever partition is read first, it has the harm to the other one's rule.
    for partition, host in enumerate(("203.0.113.10", "203.0.113.130")):
        produce(kafka, topic, [event("start", host), event("end", host)], partition=partition)
    for partition, prefix in enumerate(("203.0.113.128/26", "203.0.113.0/26")):
        produce(kafka, topic, [event("start", prefix, filters=[all_udp])], partition=partition)
    produce(kafka, topic, [event("start", "203.0.113.200")])
    process = respond(*DRY_BGP, "--output-topic", topic)
    process.wait_for_log("responding to")
    assert process.stop() == 0
    assert [victim for verb, victim, _ in commands(process) if verb == "announce"] == ["203.0.113.200"]


def test_hooks_keep_their_own_positions_through_a_failure_and_a_crash(
    respond, kafka, topic, receiver, tmp_path
):
    calls = tmp_path / "calls"
    calls.touch()
    hooks = (
        "--webhook",
        receiver.url,
        "--exec",
        write_script(tmp_path / "notify", f'echo "$1 $4" >> {calls}'),
    )
    produce(kafka, topic, [event("start", "203.0.113.12")])
    receiver.answer = lambda body: 503 if f'"{VICTIM}"'.encode() in body else 200
    first = respond(*hooks)
    first.wait_for(lambda: http_get(first.port, "/readyz")[0] == 200, "readiness")
    produce(kafka, topic, [event(), b"foreign", event("start", OTHER)])
    # Two retries take long enough for the script's position to be saved.
    first.wait_for(lambda: scrape(first.port).value("ctd_respond_deliveries_total", outcome="failed") >= 3)
    assert receiver.accepted == [("start", OTHER)]
    assert sorted(calls.read_text().splitlines()) == [f"{VICTIM} ban", f"{OTHER} ban"]
    metrics = scrape(first.port)
    assert metrics.value("ctd_respond_waiting_deliveries", hook="webhook") == 1
    assert metrics.value("ctd_respond_skipped_messages_total") == 1
    first.kill()
    assert "HTTP status 503" in first.log
    assert "s3cret" not in first.log

    produce(kafka, topic, [event("update"), event("end")])
    receiver.answer = lambda _: 200
    rehearsal = respond(*hooks, "--dry-run", "--until-end")
    assert rehearsal.wait() == 0
    assert f"# exec: {tmp_path}/notify {VICTIM} incoming 12500 unban\n" in rehearsal.stdout
    assert receiver.accepted == [("start", OTHER)]

    assert respond(*hooks, *BATCH).wait() == 0
    assert [kind for kind, victim in receiver.accepted if victim == VICTIM] == ["start", "update", "end"]
    assert calls.read_text().splitlines()[2:] == [f"{VICTIM} unban"]


def test_ignore_is_obeyed_from_the_file_and_as_a_flag(respond, kafka, topic, receiver, tmp_path):
    produce(kafka, topic, [event(), event("start", OTHER)])
    (tmp_path / "ctd.toml").write_text(f'ignore = ["{VICTIM}", "::/0"]')
    actions = (*DRY_BGP, *BATCH, "--webhook", receiver.url, "--chat-webhook", receiver.url, "--exec", "true")
    for process in [
        respond(*actions, "--config", tmp_path / "ctd.toml"),
        respond(*actions, "--ignore", VICTIM),
    ]:
        assert process.wait() == 0
        assert [OTHER in line for line in process.stdout.splitlines()] == [True] * 4


def test_a_failing_unban_and_a_refused_post_do_not_block_the_next_attack(
    respond, kafka, topic, receiver, tmp_path
):
    script = write_script(tmp_path / "notify", f'[ "$4" = ban ] && echo "$4" >> {tmp_path}/calls')
    receiver.answer = lambda body: 422 if b'"event":"end"' in body else 200
    produce(kafka, topic, [event(), event("end"), event(id="second")])
    process = respond("--webhook", receiver.url, "--exec", script, *BATCH)
    assert process.wait() == 1
    assert process.log.endswith("webhook refused 1 event for good\n")
    assert receiver.accepted == [("start", VICTIM)] * 2
    assert (tmp_path / "calls").read_text().split() == ["ban", "ban"]


def test_a_storm_reaches_a_busy_chat_channel_as_one_summary(respond, kafka, topic, receiver):
    receiver.answer, receiver.headers = lambda _: 200 if receiver.posts else 429, {"Retry-After": "1"}
    produce(kafka, topic, [event("start", f"203.0.113.{host}") for host in range(100)])
    assert respond("--chat-webhook", receiver.url, *BATCH).wait() == 0
    assert [post.status for post in receiver.posts] == [429, 200]
    assert "Under attack: 100" in receiver.posts[1].json["text"]


def test_the_settings_for_doubt_and_for_routers_reach_each_action(respond, kafka, topic, receiver, tmp_path):
    calls = tmp_path / "calls"
    script = write_script(tmp_path / "notify", f'echo "$1 $4" >> {calls}')
    unsure = {"doubtful": True, "filters": [a_filter(safe=False, safe_if_attack=True, source_ports=(19, 19))]}
    story = [event(**unsure), event("start", OTHER, **unsure), event("update", filters=[NTP, DNS])]
    produce(kafka, topic, story)
    hooks = respond(*BATCH, "--exec", script, "--exec-certain-only", "--chat-webhook", receiver.url)
    bgp = respond(*DRY_BGP, *BATCH, "--doubtful-filters", "discard", "--routers-lack", "packet-length")
    assert (hooks.wait(), bgp.wait()) == (0, 0)
    assert calls.read_text() == f"{VICTIM} ban\n"
    assert sorted(post.json["text"].split()[0] for post in receiver.posts) == ["Attack", "Unusual", "Unusual"]
    assert [(victim, port) for verb, victim, port in commands(bgp) if verb == "announce"] == [
        (VICTIM, "19"),
        (OTHER, "19"),
        (VICTIM, "123"),
    ]
    assert f"not every rule for {VICTIM}: a filter needs packet-length" in bgp.log


def test_a_topic_that_is_made_again_is_read_from_its_start(respond, kafka, topic, receiver):
    produce(kafka, topic, [event(), event("end")])
    process = respond("--webhook", receiver.url, "--from-beginning")
    process.wait_for(lambda: len(receiver.accepted) == 2, "the first events")
    admin = AdminClient({"bootstrap.servers": kafka})
    admin.delete_topics([topic])[topic].result(60)
    create_topic(kafka, name=topic)
    produce(kafka, topic, [event(kind, OTHER) for kind in ("start", "update", "end")])
    process.wait_for(lambda: ("start", OTHER) in receiver.accepted, "the new topic's first event")
    assert process.stop() == 0


def test_a_command_that_cannot_work_says_why(respond, receiver):
    cases = {
        "there is nothing to do": (),
        "the topic no-such-topic does not exist": (
            "--webhook",
            receiver.url,
            "--output-topic",
            "no-such-topic",
        ),
        "ExaBGP is not there": ("--exabgp", "--protect", "203.0.113.0/24"),
    }
    for said, process in [(said, respond(*flags)) for said, flags in cases.items()]:
        assert process.wait() == 1
        assert said in process.log.splitlines()[-1]
