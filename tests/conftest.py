import os
from functools import partial

import pytest

from tests.support.brokers import LocalBroker, SharedCluster, shared_broker
from tests.support.processes import CTD_WORKER, Process


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """The address of a real broker that all tests share: use unique topic and group names."""
    with shared_broker(tmp_path_factory.mktemp("kafka")) as address:
        yield address


@pytest.fixture(scope="session")
def _private_broker(tmp_path_factory):
    with LocalBroker(tmp_path_factory.mktemp("private-kafka"), "--secure") as broker:
        yield broker


@pytest.fixture
def private_broker(_private_broker):
    """A running LocalBroker with a SASL_SSL listener and ACLs, which the test may stop and start.

    A first start is slow, so one instance passes from test to test, with its topics and ACLs.
    """
    _private_broker.start()
    return _private_broker


@pytest.fixture(scope="module")
def _three_brokers(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    # Each pytest-xdist process has a folder of its own, inside that of the whole run.
    with SharedCluster((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cluster") as cluster:
        yield cluster


@pytest.fixture
def three_brokers(_three_brokers):
    """A running cluster of three, which the test has to itself and may harm. Its topics stay."""
    with _three_brokers.in_turn():
        yield _three_brokers


@pytest.fixture
def spawn(tmp_path_factory):
    """spawn(*command, env=None, cwd=None) starts a Process that cannot outlive the test."""
    directory = tmp_path_factory.mktemp("processes")
    started = []

    def start(*command, env=None, cwd=None):
        started.append(Process(command, directory / str(len(started)), env, cwd))
        return started[-1]

    yield start
    for process in started:
        process.kill()
    for process in started:
        # pytest shows this only for a test that failed.
        print(f"$ {' '.join(process.command)}\n{process.log[-5000:]}")


@pytest.fixture
def ctd_worker(spawn):
    """ctd_worker(*arguments, env=None, cwd=None) starts the installed command."""
    return partial(spawn, CTD_WORKER)
