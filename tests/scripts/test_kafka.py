import sys

import pytest
from confluent_kafka import KafkaError, KafkaException

from tests.support.brokers import run_script
from tests.support.system import ROOT
from tests.support.topics import create_topic, produce, read_json, read_topic


def test_a_restart_keeps_the_address_and_the_data(private_broker):
    address = private_broker.address
    topic = create_topic(address, 2)
    produce(address, topic, [{"n": n} for n in range(4)])
    private_broker.stop()
    private_broker.start()
    assert private_broker.address == address
    assert [value["n"] for value in read_json(address, topic)] == [0, 2, 1, 3]


def test_the_secure_listener_enforces_acls(private_broker):
    admin = private_broker.login("admin")
    topic = create_topic(admin)
    produce(admin, topic, [b"value"])
    assert [message.value() for message in read_topic(admin, topic)] == [b"value"]
    with pytest.raises(KafkaException) as refusal:
        create_topic(private_broker.login("worker"))
    assert refusal.value.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED


def test_stop_spares_a_process_that_took_over_a_stale_id(tmp_path, spawn):
    bystander = spawn("sleep", 60)
    (tmp_path / "broker.pid").write_text(str(bystander.pid))
    assert run_script(tmp_path, "stop").returncode == 0
    assert bystander.running


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["start", "--brokers", "3"], "was made with --brokers 1"),
        (["start", "--set", "num.partitions=7"], "was made without --set num.partitions=7"),
        (["start", "--stock"], "was made without --stock"),
        (["kill", "2"], "has no broker 2"),
    ],
)
def test_an_instance_is_not_taken_for_another_kind(private_broker, arguments, message):
    result = run_script(private_broker.directory, *arguments)
    assert result.returncode == 1
    assert message in result.stderr


def test_missing_java_is_named(tmp_path):
    result = run_script(tmp_path, "start", PATH=str(tmp_path))
    assert result.returncode == 1
    assert "java was not found. Install Java 17" in result.stderr


@pytest.mark.parametrize(("ci", "outcome"), [("", "1 skipped"), ("true", "1 error")])
def test_with_no_broker_to_be_had_tests_are_skipped_except_in_ci(spawn, tmp_path, ci, outcome):
    (tmp_path / "test_it.py").write_text("def test_it(kafka): pass")
    env = {
        "CI": ci,
        "KAFKA_BOOTSTRAP_SERVERS": "",
        "DOCKER_HOST": f"unix://{tmp_path}/absent",
        "PATH": str(tmp_path),
        "PYTHONPATH": str(ROOT),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    run = spawn(sys.executable, "-m", "pytest", "-p", "tests.conftest", "-ra", env=env, cwd=tmp_path)
    run.wait()
    assert outcome in run.stdout
    assert "install Java 17 and Maven" in run.stdout
