import json
import re
import signal

import pytest
from confluent_kafka.admin import AdminClient

from ctd_worker.cli.demo import judge
from ctd_worker.cli.display import make_console
from ctd_worker.demo.scenario import Scenario
from ctd_worker.errors import UserError
from tests.support.metrics import scrape
from tests.support.sample_events import start_event
from tests.support.system import free_port, wait_for
from tests.support.topics import create_topic, read_json, read_topic, unique_name

SUCCESS = "Found 5 of 5 constructed attacks, with 0 false alarms."
SCENARIO = Scenario()


def test_it_finds_its_attacks_on_the_embedded_cluster_whatever_the_variables_name(ctd_worker, tmp_path):
    production = {"CTD_BOOTSTRAP_SERVERS": f"127.0.0.1:{free_port()}", "CTD_KAFKA_SECURITY_PROTOCOL": "SSL"}
    process = ctd_worker("demo", env=production | {"TMPDIR": str(tmp_path)})
    assert process.wait() == 0
    assert "An embedded Kafka cluster is at" in process.stdout
    assert SUCCESS in process.stdout
    assert (process.stdout.count(" START "), process.stdout.count(" END ")) == (5, 4)
    assert not process.log
    lines = [" ".join(line.split()) for line in process.stdout.splitlines()]
    assert f"Decoy: flash crowd {SCENARIO.decoys[0].target} no alarm" in lines
    _, few_servers, _, carpet, _, outgoing = process.stdout.split(" START ")
    assert "5 attackers" in few_servers
    assert (
        "NOT safe to drop unless this is an attack (100% of the attack, 0% of usual traffic)" in few_servers
    )
    assert ": safe to drop (100% of the attack, 0% of usual traffic)" in carpet
    assert "198.51.100.0/24 (Example Offices)" in carpet
    assert "203.0.113.77 -> 198.18.0.0/15 (Example Agency)  SYN flood, outgoing" in outgoing
    status = lines[lines.index("$ ctd-worker status") + 2]
    assert status.startswith("203.0.113.77 -> 198.18.0.0/15 Example Agency SYN flood, outgoing")
    [page] = tmp_path.glob("*/report.html")
    assert lines[-1] == f"The report for Example Shop is at {page.as_uri()}"
    assert set(re.findall(r"Example \w+", page.read_text())) == {"Example Shop"}


def test_it_runs_twice_on_the_same_named_topics(ctd_worker, kafka, tmp_path):
    flows, detections = unique_name("flows"), unique_name("detections")
    for seed in (1, 2):
        topics = ("--input-topic", flows, "--output-topic", detections, "--report", tmp_path / "r.html")
        process = ctd_worker("demo", "--bootstrap-servers", kafka, *topics, "--seed", seed)
        assert process.wait() == 0
        assert SUCCESS in process.stdout
        assert not process.log
    events = read_json(kafka, detections)
    victims = sorted(2 * [attack.target for attack in SCENARIO.with_outgoing_flood(to_the_end=False).attacks])
    for kind in ("start", "end"):
        assert sorted(event["victim"] for event in events if event["event"] == kind) == victims


def test_it_keeps_going_on_temporary_topics_until_interrupted(ctd_worker, kafka):
    production, port = create_topic(kafka), free_port()
    flags = ("--bootstrap-servers", kafka, "--keep-going", "--metrics-port", port)
    process = ctd_worker("demo", *flags, env={"CTD_INPUT_TOPIC": production})
    process.wait_for(lambda: f"START  {SCENARIO.attacks[0].target}" in process.stdout)
    process.wait_for(lambda: scrape(port).value("ctd_factor_fibers"))
    [group] = {word.removesuffix("-flows") for word in process.stdout.split() if word.endswith("-flows")}
    admin = AdminClient({"bootstrap.servers": kafka})

    def own_topics():
        return [topic for topic in admin.list_topics().topics if topic.startswith(group)]

    assert len(own_topics()) == 5
    process.send(signal.SIGINT)
    assert process.wait() == 0
    wait_for(lambda: not own_topics(), "the topics to go")
    assert not read_topic(kafka, production)


def test_restarted_traffic_carries_on_without_going_back_in_time(ctd_worker, kafka):
    topic, messages = unique_name("flows"), []
    for least in (20_000, 100):
        process = ctd_worker(
            "demo", "--bootstrap-servers", kafka, "--input-topic", topic, "--traffic-only", "--keep-going"
        )
        goal = len(messages) + least
        process.wait_for(lambda goal=goal: len(read_topic(kafka, topic)) > goal)
        assert process.stop() == 0
        messages = read_topic(kafka, topic)
    first = [message for message in messages if message.partition() == 0]
    times = [json.loads(message.value())["ts"] for message in first]
    assert times == sorted(times)
    assert times[-1] - times[0] > 180
    assert all(time * 1000 <= message.timestamp()[1] + 1 for time, message in zip(times, first, strict=True))


def test_traffic_alone_needs_a_real_cluster(ctd_worker):
    process = ctd_worker("demo", "--traffic-only")
    assert process.wait() == 1
    assert "needs --bootstrap-servers" in process.log


@pytest.mark.parametrize(
    "wrong", [[], [start_event(SCENARIO.attacks[0].target, SCENARIO.attacks[0].end + 60)]]
)
def test_an_attack_that_is_not_reported_in_time_fails_the_demo(capsys, wrong):
    named = [f"198.19.0.{host}" for host in range(10)]
    reported = SCENARIO.attacks[1:] + SCENARIO.decoys[:1]
    events = [start_event(each.target, each.start, attackers=named) for each in reported]
    with pytest.raises(UserError, match=r"topic: UDP flood from 5 servers$"):
        judge(make_console(), SCENARIO, events + wrong)
    text = capsys.readouterr().out
    assert text.count("MISSED") == text.count("FALSE ALARM") == 1
    assert f"Found 3 of 4 constructed attacks, with {1 + len(wrong)} false alarm" in text
    assert (text.count("10/10"), text.count(" 0/10")) == (1, 2)
