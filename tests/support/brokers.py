"""The two ways to get a real broker: scripts/kafka and a container."""

import fcntl
import os
import runpy
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

from tests.support.system import ROOT, free_port, require_tool, unavailable, wait_for
from tests.support.topics import is_whole

SCRIPT = ROOT / "scripts" / "kafka"
_SCRIPT_SETTINGS = runpy.run_path(str(SCRIPT))
KAFKA_IMAGE = f"apache/kafka:{_SCRIPT_SETTINGS['VERSION']}"


def run_script(directory, *arguments, **env):
    return subprocess.run(
        [sys.executable, SCRIPT, *arguments],
        env={**os.environ, "LOCAL_KAFKA_DIR": str(directory), **env},
        capture_output=True,
        text=True,
    )


class LocalBroker:
    """An instance of scripts/kafka. It keeps its address and data across stop() and start()."""

    def __init__(self, directory, *options):
        self.directory = directory
        self.options = options
        self.address = None

    def __enter__(self):
        require_tool("java", "default-jre-headless maven")
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()

    def start(self):
        """Start every broker that is stopped, killed or frozen."""
        self.address = self._script("start", *self.options).split()[-1]

    def stop(self):
        self._script("stop")

    def kill(self, *broker):
        self._script("kill", *map(str, broker))

    def freeze(self, broker):
        self._script("freeze", str(broker))

    def heal(self):
        """Start every broker, and wait until all replicas are in step."""
        self.start()
        wait_for(lambda: is_whole(self.address, len(self.address.split(","))), "every replica to be in step")

    def login(self, user):
        """librdkafka settings for the SASL_SSL listener: "admin" may do anything, "worker" nothing."""
        lines = (self.directory / f"{user}.properties").read_text().splitlines()
        return dict(line.split("=", 1) for line in lines)

    def _script(self, *arguments):
        result = run_script(self.directory, *arguments)
        # The script's word for a prerequisite that is missing or too old.
        if result.returncode and "Install " in result.stderr:
            unavailable(result.stderr.strip())
        assert result.returncode == 0, result.stderr
        return result.stdout


class SharedCluster(LocalBroker):
    """Three brokers for all pytest processes. They use them in turn, and the last to leave ends them."""

    def __init__(self, directory):
        # A dead broker's partitions move after this time, which is 9 s on a stock cluster.
        super().__init__(directory, "--brokers", "3", "--set", "broker.session.timeout.ms=4000")

    def __enter__(self):
        require_tool("java", "default-jre-headless maven")
        self.directory.mkdir(exist_ok=True)
        self._users = (self.directory / "users.lock").open("w")
        fcntl.flock(self._users, fcntl.LOCK_SH)
        return self

    def __exit__(self, *exception):
        with self._users, suppress(BlockingIOError):
            fcntl.flock(self._users, fcntl.LOCK_UN)
            fcntl.flock(self._users, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.kill()

    @contextmanager
    def in_turn(self):
        with (self.directory / "turn.lock").open("w") as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            self.heal()
            yield


@contextmanager
def shared_broker(directory):
    """Yield the address of the broker that `broker_source` chooses. A local one lives in `directory`."""
    source = broker_source()
    if source == "address":
        yield os.environ["KAFKA_BOOTSTRAP_SERVERS"]
    elif source == "docker":
        with container_broker() as address:
            yield address
    else:
        with LocalBroker(directory) as broker:
            yield broker.address


def broker_source():
    """Where the tests get their broker: from an "address" that was given, from "java" or from "docker"."""
    chosen = os.environ.get("TEST_KAFKA")
    if chosen and chosen not in ("java", "docker"):
        pytest.fail(f"TEST_KAFKA must be java or docker, not {chosen!r}", pytrace=False)
    if chosen == "docker" and not docker_answers():
        pytest.fail("TEST_KAFKA is docker, but Docker does not answer", pytrace=False)
    if chosen:
        return chosen
    if os.environ.get("KAFKA_BOOTSTRAP_SERVERS"):
        return "address"
    # Java comes first, because that is the broker which CI runs.
    if shutil.which("java") and shutil.which("mvn"):
        return "java"
    if docker_answers():
        return "docker"
    # Maven is only needed to fetch Kafka once, and scripts/kafka says so if that is still to be done.
    if not shutil.which("java"):
        unavailable(
            "no Kafka broker: install Java 17 and Maven (Debian: apt-get install default-jre-headless maven)"
            " or Docker, or set KAFKA_BOOTSTRAP_SERVERS"
        )
    return "java"


def docker_answers():
    import docker

    try:
        return docker.from_env(timeout=5).ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def container_broker():
    """Yield the address of a broker in Docker, set up for tests as scripts/kafka sets up its own."""
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    port = free_port()
    settings = {
        **_SCRIPT_SETTINGS["TUNING"],
        "process.roles": "broker,controller",
        "node.id": 1,
        "listeners": "PLAINTEXT://:9092,INTERNAL://:9094,CONTROLLER://:9093",
        "advertised.listeners": f"PLAINTEXT://127.0.0.1:{port},INTERNAL://localhost:9094",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "inter.broker.listener.name": "INTERNAL",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": "1@localhost:9093",
    }
    container = DockerContainer(KAFKA_IMAGE)
    # The broker has no login, and `with_bind_ports` can only publish a port on every interface. This table
    # goes to Docker's own client unchanged, which also takes an address.
    container.ports["9092/tcp"] = ("127.0.0.1", port)
    for key, value in settings.items():
        container.with_env("KAFKA_" + key.upper().replace(".", "_"), str(value))
    with container.waiting_for(LogMessageWaitStrategy("Kafka Server started")):
        yield f"127.0.0.1:{port}"
