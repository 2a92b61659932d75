"""One worker on a real broker, with nothing going wrong but its input."""

import json
import time

import pytest
from confluent_kafka.admin import AdminClient, ConfigResource, NewPartitions

from tests.support.metrics import http_get, scrape
from tests.support.rig import Rig, expected_events, traffic, until_first_start
from tests.support.system import free_port
from tests.support.topics import partitions_of, read_topic

QUICK_CLOSE = ("--idle-timeout", "1s", "--lateness", "1s", "--commit-interval", "500ms")


def record(ts, **fields):
    return {"ts": ts, "src": "198.51.100.1", "dst": "192.0.2.1", **fields}


def test_run_publishes_what_replay_prints(kafka, ctd_worker):
    rig = Rig(kafka, ctd_worker, partitions=6)
    rig.feed(traffic())
    rig.run_to_end()
    assert rig.events() == expected_events()
    assert [message.key().decode() for message in read_topic(kafka, rig.output)] == [
        event["victim"] for event in expected_events()
    ]
    assert rig.lag() == 0

    state = ConfigResource("topic", rig.state)
    admin = AdminClient({"bootstrap.servers": kafka})
    assert admin.describe_configs([state])[state].result(30)["cleanup.policy"].value == "compact"

    rig.run_to_end()
    assert rig.events() == expected_events()


def test_a_backlog_of_uneven_partitions_loses_nothing(kafka, ctd_worker):
    rig, lines = Rig(kafka, ctd_worker, partitions=4), traffic()
    early = len(lines) // 5
    rig.feed(lines[:early], partition=0)
    rig.feed(lines[early::50], partition=1)
    rig.feed([line for index, line in enumerate(lines[early:]) if index % 50], partition=2)
    worker = rig.run_to_end()
    assert f"records: {len(lines)} accepted\n" in worker.log
    assert rig.events() == expected_events()


def test_a_live_worker_closes_the_last_step_and_reports_in_its_metrics(rig):
    port = free_port()
    rig.feed([record(1_600_000_000)] * 50)
    worker = rig.start("--metrics-port", port, *QUICK_CLOSE)
    worker.wait_for_log("active for shard")
    assert http_get(port, "/healthz")[0] == http_get(port, "/readyz")[0] == 200
    assert http_get(port, "/other")[0] == 404

    lines = traffic()[: until_first_start()]
    rig.feed(lines, partition=0)
    last_step_end = (json.loads(lines[-1])["ts"] // 5 + 1) * 5
    worker.wait_for(
        lambda: abs(time.time() - scrape(port).value("ctd_watermark_delay_seconds") - last_step_end) < 3,
        "the last step to close",
    )
    worker.wait_for(lambda: scrape(port).value("ctd_events_total", event="start"), "the event")
    rig.feed([record(last_step_end - 100)] * 7)
    worker.wait_for(lambda: scrape(port).value("ctd_records_total", outcome="late") == 7, "late records")

    metrics = scrape(port)
    assert metrics.value("ctd_records_total", outcome="accepted") == len(lines)
    assert metrics.value("ctd_active_incidents") >= 1
    assert metrics.value("ctd_incident_sources", victim=expected_events()[0]["victim"]) > 0
    assert metrics.value("ctd_update_duration_seconds_count") > 20
    assert metrics.value("ctd_factor_fibers") > 0
    for factor in "RUC":
        assert metrics.value("ctd_factor_nonzeros", factor=factor) > 0
        assert metrics.value("ctd_factor_bytes", factor=factor) > 0
    assert worker.stop() == 0
    assert rig.lag() == 0
    assert "--lateness" in worker.log


def test_a_partition_added_later_is_read_from_its_beginning(rig):
    port = free_port()
    worker = rig.start("--metrics-port", port, *QUICK_CLOSE)
    worker.wait_for_log("active for shard")
    admin = AdminClient({"bootstrap.servers": rig.cluster})
    admin.create_partitions([NewPartitions(rig.input, 4)])[rig.input].result(30)
    worker.wait_for(lambda: len(partitions_of(admin, rig.input)) == 4)
    rig.feed([record(1_700_000_000)] * 5, partition=3)
    worker.wait_for(lambda: scrape(port).value("ctd_records_total", outcome="accepted") == 5)


def test_bad_records_go_to_the_dead_letters_and_cost_only_themselves(rig):
    bad = [b"\xff\xfe not text", None, b'{"ts": 1700000000, "src": "x", "dst": "192.0.2.1"}', b"[" * 5000]
    lines = list(traffic())
    for index in range(200):
        lines.insert(index * 97, bad[index % len(bad)])
    rig.feed(lines)
    worker = rig.run_to_end()
    assert rig.events() == expected_events()
    assert worker.log.count("refused a record") <= len(bad)

    source = {(m.partition(), m.offset()): m.value() for m in read_topic(rig.cluster, rig.input)}
    letters = read_topic(rig.cluster, rig.dead_letters)
    assert len(letters) == 200
    for letter in letters:
        headers = {name: value.decode() for name, value in letter.headers()}
        assert letter.value() == source[int(headers["partition"]), int(headers["offset"])]
        assert headers["topic"] == rig.input
        assert headers["reason"]
        assert headers["detail"]


def test_a_topic_in_an_unsupported_encoding_is_reported_loudly(rig):
    port = free_port()
    rig.feed([b"\x00\x00\x00\x00\x07\x02\x10avro-ish"] * 100)
    worker = rig.start("--from-beginning", "--metrics-port", port)
    worker.wait_for_log("NEARLY ALL INPUT IS REFUSED")
    assert "registry" in worker.log.lower()
    assert "avro-ish" in worker.log
    assert scrape(port).value("ctd_input_refused_ratio") == 1
    worker.wait_for(lambda: "input is refused" in http_get(port, "/readyz")[1], "readiness to say so")


@pytest.mark.parametrize("offset", [49 * 86_400, 10**9], ids=["49 days ahead", "after the Kafka timestamp"])
def test_an_exporter_with_a_bad_clock_does_not_disturb_a_backlog(rig, offset):
    lines = []
    for index, line in enumerate(traffic()):
        lines.append(line)
        if index % 10 == 0:
            lines.append(record(json.loads(line)["ts"] + offset))
    rig.feed(lines)
    worker = rig.run_to_end()
    assert rig.events() == expected_events()
    assert f"{len(traffic())} accepted" in worker.log
    assert "late" not in worker.log


def test_inspect_shows_a_topics_records_dated_by_kafka_where_they_have_no_time(rig, ctd_worker):
    untimed = {"src": "198.51.100.1", "dst": "192.0.2.1", "packets": 3, "sampling_rate": 10}
    rig.feed([untimed], timestamp_ms=1_700_000_123_000)
    inspect = ctd_worker(
        "inspect", "--bootstrap-servers", rig.cluster, "--input-topic", rig.input, "--until-end"
    )
    assert inspect.wait() == 0
    shown = json.loads(inspect.stdout)
    assert (shown["ts"], shown["packets"]) == (1_700_000_123, 30)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--input-topic", "no-such-topic"), "the topic no-such-topic does not exist"),
        (("--replicas", "9"), "--replication-factor 9"),
        (("-X", "no.such.setting=1"), "no.such.setting"),
        (("--shards", "2"), "--shards needs --role"),
    ],
)
def test_a_start_that_cannot_work_says_why_in_one_line(rig, flags, said):
    worker = rig.start(*flags)
    assert worker.wait() == 1
    assert said in worker.log.splitlines()[-1]
    assert "Traceback" not in worker.log


def test_an_unreachable_broker_gives_one_line(ctd_worker):
    worker = ctd_worker("run", "--bootstrap-servers", f"127.0.0.1:{free_port()}", "--metrics-port", 0)
    assert worker.wait() == 1
    (line,) = worker.log.splitlines()
    assert "cannot reach Kafka at 127.0.0.1" in line
