"""Settings that change under a running worker, and between a killed one and its successor."""

import re
import signal
from pathlib import Path

import msgspec

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.detect.events import Event
from ctd_worker.kafka.actions.topic import ActionTopic
from tests.support.actions import a_false_alarm, an_undo
from tests.support.rig import EPOCH

FIRST, SECOND = "192.0.2.10", "198.51.100.10"
FLAGS = ("--from-beginning", "--lateness", "0s", "--idle-timeout", "500ms")


def feed(rig, start, end, *victims):
    """A record a second, and 40 kpps of NTP reflection to each of the victims."""
    ntp = {"packets": 10, "bytes": 4680, "sampling_rate": 1000, "proto": 17, "sport": 123, "dport": 40_000}
    records = [
        {"ts": EPOCH + at, **record}
        for at in range(start, end)
        for record in [
            {"src": "203.0.113.1", "dst": "203.0.113.2"},
            *({"src": f"198.18.0.{n}", "dst": victim, **ntp} for victim in victims for n in range(1, 5)),
        ]
    ]
    rig.feed(records, partition=0)


def catches_sighup(pid):
    caught = re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{pid}/status").read_text())
    return int(caught[1], 16) >> signal.SIGHUP - 1 & 1


def story(rig):
    told = (event for event in rig.events() if event["event"] != "update")
    return [(event["event"], event["victim"], *event["customers"], event["ended_by"]) for event in told]


def test_files_are_read_again_and_an_error_changes_nothing(rig, tmp_path):
    config, customers = tmp_path / "config.toml", tmp_path / "customers.csv"
    config.write_text('customers = "customers.csv"\n[policy.big]\nfloor = ["1Mpps", "10Gbps"]\n')
    customers.write_text(f"{FIRST},Acme\n")
    feed(rig, 0, 100)
    feed(rig, 100, 120, FIRST, SECOND)
    worker = rig.watch("--config", config, *FLAGS, journal=True)
    # The first ones come while it is still importing.
    worker.wait_for(lambda: catches_sighup(worker.pid))
    worker.wait_for(lambda: worker.send(signal.SIGHUP) or len(story(rig)) == 2)

    customers.write_text(f"{FIRST},Acme,big\n{SECOND},Bolt,huge\n")
    worker.send(signal.SIGHUP)
    worker.wait_for_log("line 2: unknown policy 'huge'")
    assert (worker.value("ctd_config_error"), worker.value("ctd_settings_changes_total")) == (1, 0)

    customers.write_text(f"{FIRST},Acme,big\n{SECOND},Bolt\n")
    worker.wait_for(lambda: len(story(rig)) == 3, "the end, with no traffic and no signal")
    assert story(rig)[2] == ("end", FIRST, "Acme", "floor")
    assert worker.value("ctd_config_error") == 0

    worker.kill()
    feed(rig, 120, 140, FIRST, SECOND)
    rig.run_to_end("--config", config, "--ignore", SECOND, *FLAGS)
    assert story(rig)[3:] == [("end", SECOND, "Bolt", "ignore")]


def test_work_is_redone_under_the_settings_that_it_had(rig, tmp_path):
    """The incidents are only in the journal, and the successor's own settings would find neither."""
    config, customers = tmp_path / "config.toml", tmp_path / "customers.csv"
    config.write_text('floor = ["1Mpps", "10Gbps"]\n[policy.small]\nfloor = "5kpps"\n')
    customers.write_text(f"{FIRST},Acme,small\n{SECOND},Bolt,small\n")
    worker = rig.watch("--config", config, "--customers", customers, *FLAGS, journal=True)
    worker.wait_for(lambda: worker.value("ctd_snapshot_bytes"), "the first snapshot")
    snapshot_bytes = worker.value("ctd_snapshot_bytes")
    feed(rig, 0, 100)
    feed(rig, 100, 120, FIRST, SECOND)
    worker.wait_for(lambda: len(story(rig)) == 2)
    assert worker.value("ctd_snapshot_bytes") == snapshot_bytes
    worker.kill()

    customers.write_text(f"{SECOND},Bolt Ltd\n")
    others = ("--ignore", FIRST, "--sampling-rate", 1)
    successor = rig.run_to_end("--config", config, "--customers", customers, *others, *FLAGS)
    assert sorted(story(rig)[2:]) == [("end", FIRST, "ignore"), ("end", SECOND, "Bolt Ltd", "floor")]
    assert "now the new settings apply" in successor.log
    assert {end["traffic"]["packets_per_second"] for end in rig.events()[-2:]} == {40_000}


def test_a_false_alarm_ends_its_incident_and_outlives_the_model_until_it_is_undone(rig):
    actions = ActionTopic(KafkaSettings(bootstrap_servers=rig.cluster, output_topic=rig.output))
    feed(rig, 0, 100)
    feed(rig, 100, 120, FIRST)
    worker = rig.watch(*FLAGS, journal=True)
    [start, *_] = worker.wait_for(rig.events)
    alarm = a_false_alarm(FIRST, event=msgspec.convert(start, Event))
    damaged = msgspec.convert(start | {"attackers": ["nobody"], "attacker_count": 1}, Event)
    actions.write([a_false_alarm(SECOND, event=damaged), alarm])
    worker.wait_for_log(f"nothing can be learned from the false alarm on {SECOND}")
    worker.wait_for(lambda: story(rig)[1:] == [("end", FIRST, "false_alarm")])
    worker.kill()

    feed(rig, 120, 400)
    feed(rig, 400, 420, FIRST, SECOND)
    new_model = ("--state-topic", f"{rig.state}-2", *FLAGS)
    worker = rig.watch(*new_model, journal=True)
    worker.wait_for(lambda: story(rig)[2:])
    assert "with a new model" in worker.log
    actions.write([an_undo(alarm)])
    worker.wait_for(lambda: worker.value("ctd_settings_changes_total") == 2)
    assert story(rig)[2:] == [("start", SECOND, None)]
    feed(rig, 420, 440, FIRST)
    worker.wait_for(lambda: story(rig)[3:] == [("start", FIRST, None)])
