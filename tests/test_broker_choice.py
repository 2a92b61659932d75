"""Which broker the tests take, and the path through Docker as far as it goes without an engine."""

import subprocess
import sys

import pytest

from tests.support.brokers import KAFKA_IMAGE
from tests.support.docker_api import docker_api
from tests.support.system import ROOT

PRINT_SOURCE = "print(broker_source())"
PRINT_ADDRESS = "with shared_broker(None) as address: print(address)"


@pytest.fixture
def docker():
    with docker_api() as api:
        yield api


@pytest.fixture
def run(docker, tmp_path):
    """Run Python on a machine that has only the given programs, and whose Docker is the stand-in."""

    def run(code, programs=(), **variables):
        for name in programs:
            (tmp_path / name).touch(0o755)
        # Nothing is inherited, since a variable or a file in the home folder could name a real Docker.
        environment = {"HOME": str(tmp_path), "PATH": str(tmp_path), "DOCKER_HOST": docker.url}
        environment |= {"TESTCONTAINERS_CONNECTION_MODE": "docker_host", "TC_HOST": "127.0.0.1"}
        command = [sys.executable, "-c", f"from tests.support.brokers import *\n{code}"]
        return subprocess.run(command, env=environment | variables, cwd=ROOT, capture_output=True, text=True)

    return run


@pytest.mark.parametrize(
    ("programs", "variables", "source"),
    [
        (("java", "mvn"), {}, "java"),
        (("java",), {}, "docker"),
        ((), {}, "docker"),
        (("java", "mvn"), {"TEST_KAFKA": "docker"}, "docker"),
        (("java",), {"TEST_KAFKA": "java"}, "java"),
        (("java", "mvn"), {"KAFKA_BOOTSTRAP_SERVERS": "127.0.0.1:9092"}, "address"),
    ],
)
def test_java_comes_before_docker_unless_a_variable_chooses(run, programs, variables, source):
    assert run(PRINT_SOURCE, programs, **variables).stdout.strip() == source


def test_an_unknown_choice_is_refused(run):
    assert "TEST_KAFKA must be java or docker, not 'podman'" in run(PRINT_SOURCE, TEST_KAFKA="podman").stderr


def test_the_container_is_started_on_loopback_and_removed(run, docker):
    result = run(PRINT_ADDRESS)
    assert result.returncode == 0, result.stderr
    host, port = result.stdout.strip().split(":")
    (kafka,) = [container for container in docker.containers if container["Image"] == KAFKA_IMAGE]
    assert kafka["HostConfig"]["PortBindings"] == {"9092/tcp": [{"HostIp": "127.0.0.1", "HostPort": port}]}
    settings = dict(variable.split("=", 1) for variable in kafka["Env"])
    assert f"PLAINTEXT://{host}:{port}" in settings["KAFKA_ADVERTISED_LISTENERS"].split(",")
    assert "PLAINTEXT://:9092" in settings["KAFKA_LISTENERS"].split(",")
    assert [action for action, image in docker.actions if image == KAFKA_IMAGE] == ["pull", "start", "remove"]
