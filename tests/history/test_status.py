import json
import time

import msgspec
import pytest
from confluent_kafka import Producer

from ctd_worker.detect.events import Ingress
from ctd_worker.history.archive import Archive
from ctd_worker.history.search import events_of, open_incidents
from ctd_worker.kafka.actions.records import moment_at
from tests.support.actions import a_ban, a_deed, a_false_alarm, a_release, an_undo
from tests.support.sample_events import EPOCH, a_filter, end_event, start_event, update_event
from tests.support.topics import unique_name

DAY = 86_400


def test_it_shows_each_open_incident_with_its_rules_and_overrides(topics):
    now = int(time.time())
    link = Ingress("192.0.2.1", 7, 0.8, "edge1", "Transit A")
    attack = update_event(
        "203.0.113.10", now - 90, pps=3e6, customers=["Acme\x1b[2J"], ingress=[link], dropped_share=0.9
    )
    outgoing = start_event("0.0.0.0/0", now - 30, direction="outgoing", attackers=["203.0.113.77"])
    topics.publish(
        start_event(
            "203.0.113.99", now - 3 * 3600, doubtful=True, filters=[a_filter(protocol=47, safe=False)]
        ),
        start_event("203.0.113.20", now - 900),
        end_event("203.0.113.20", now - 900),
        outgoing,
        attack,
    )
    undone = a_release("203.0.113.77", until=now + 600, why="undone")
    topics.record(
        a_deed(incident=attack.id),
        a_deed(incident=attack.id, match="other", route="withdrawn route"),
        a_deed("withdraw", incident=attack.id, match="other"),
        a_deed(victim="203.0.113.20", incident="ended", until=moment_at(EPOCH)),
        a_ban("203.0.113.77", until=now + 600, why="[red]hacked\n"),
        a_release("198.51.100.1", until=now - 1, why="expired"),
        a_false_alarm("198.51.100.2"),
        undone,
        an_undo(undone),
    )

    text = topics.run("status", "--timezone", "Asia/Tokyo").stdout
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[1].startswith(r"203.0.113.10 Acme\x1b[2J DNS reflection 24 Gbit/s, 3M pkt/s")
    assert lines[1].endswith(attack.id)
    assert lines[2:5] == [
        "ingress edge1 Transit A (80%)",
        "dropped 90% of the attack, as the routers report it",
        "rule discard UDP from port 123 to 203.0.113.10, until after the incident's end",
    ]
    assert lines[5].startswith("203.0.113.77 -> 0.0.0.0/0 - DNS reflection, outgoing")
    assert lines[6].startswith("override 203.0.113.77 banned until")
    assert lines[6].endswith(r"JST: [red]hacked\n")
    assert "STALE: no event for" in lines[7]
    assert lines[8:10] == ["doubt the traffic may be wanted", "filter all GRE: NOT safe to drop"]
    assert lines[10] == "203.0.113.20 - - - - no open incident"
    assert "until 2023-11-15 07:13:20 JST: OVERDUE" in lines[11]
    assert "198.51.100.2 marked as a false alarm, by alice" in lines[13]
    assert len(lines) == 14

    rows = topics.rows("status")
    assert [(row["victim"], row["state"], len(row["rules"]), len(row["overrides"])) for row in rows] == [
        ("203.0.113.10", "open", 1, 0),
        ("0.0.0.0/0", "open", 0, 1),
        ("203.0.113.99", "stale", 0, 0),
    ]
    assert [row["victim"] for row in topics.rows("status", "--all")[3:]] == ["203.0.113.20", "198.51.100.2"]


def test_it_says_why_a_ban_was_refused_until_the_blackhole_stands(topics):
    ban = a_ban(until=time.time() + 600)
    refusal = a_deed(
        "refusal", at=time.time() - 5, measure=None, command=ban.id, cause="no rule: no next hop"
    )
    topics.record(ban, refusal)
    last = topics.run("status").stdout.splitlines()[-1]
    assert (last.split()[0], last.endswith(refusal.cause)) == ("refused", True)
    topics.record(a_deed(measure="blackhole", command=ban.id))
    assert [row["refusals"] for row in topics.rows("status", "--all")] == [[]]


@pytest.mark.parametrize("topics", [1, 3], indirect=True)
def test_it_reads_only_the_topics_last_day_and_a_report_only_its_own_time(topics):
    """The incidents never ended. An event from a fast clock does not move the day."""
    now = int(time.time())
    months = [start_event("192.0.2.1", now - hours * 3600 - 1800) for hours in range(2500, -1, -1)]
    fast = start_event("192.0.2.2", now + 400 * DAY)
    topics.publish(*months, fast)

    class Counting(Archive):
        count = 0

        def back_to(self, horizon):
            for self.count, filed in enumerate(super().back_to(horizon)):
                yield filed

    archive = Counting(topics.settings)
    assert {each.latest.id for each in open_incidents(archive)} == {each.id for each in [*months[-24:], fast]}
    assert archive.count < 700
    assert [event for event, _ in events_of(archive, months[-1000].id)] == [months[-1000]]
    assert archive.count < 1700
    assert len(topics.rows("incidents")) == len(months) + 1


def test_an_attack_is_shown_though_the_clock_went_back_before_it(topics):
    topics.publish(
        start_event("192.0.2.1", EPOCH - 9 * DAY), end_event(), start_event("192.0.2.2", EPOCH - 5 * DAY)
    )
    assert [row["victim"] for row in topics.rows("status")] == ["192.0.2.2"]


def test_only_sound_and_committed_events_count(topics):
    good = json.loads(msgspec.json.encode(start_event()))
    first_release = {key: good[key] for key in list(good)[: list(good).index("attackers") + 1]}
    end = json.loads(msgspec.json.encode(end_event()))
    damaged = [
        *(None, b"\xff", b"[1]", b'{"x":' + b"[" * 100_000, msgspec.json.encode(end_event())[:-9]),
        *(end | {"time": text} for text in ("soon", "2023-11-14T22:13:20", "9999-12-31T23:59:59Z")),
        end | {"vector": None},
        end | {"traffic": end["traffic"] | {"bits_per_second": -1}},
        end | {"summary": end["summary"] | {"duration_seconds": 1e300}},
    ]
    topics.publish(first_release | {"from_a_later_release": 1}, *damaged)
    producer = Producer({"bootstrap.servers": topics.kafka, "transactional.id": unique_name("open")})
    producer.init_transactions()
    for is_aborted in (True, False):
        producer.begin_transaction()
        for _ in range(600):
            producer.produce(topics.name, json.dumps(end))
        producer.flush()
        if is_aborted:
            producer.abort_transaction()

    result = topics.run("status", "--json")
    producer.abort_transaction()
    assert [json.loads(line)["id"] for line in result.stdout.splitlines()] == [good["id"]]
    assert f"skipped {len(damaged)} messages" in result.stderr


def test_an_empty_topic_and_a_missing_one(topics, ctd_worker):
    assert topics.run("status").stdout == "No open incidents.\n"
    process = ctd_worker("status", "--bootstrap-servers", topics.kafka, "--output-topic", "no-such-topic")
    assert process.wait() == 1
    assert "no-such-topic does not exist" in process.log
