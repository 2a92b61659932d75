import pytest

from tests.support.bgp import Router
from tests.support.responding import Receiver
from tests.support.topics import create_topic


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def receiver():
    receiver = Receiver()
    yield receiver
    receiver.close()


@pytest.fixture
def topic(kafka):
    return create_topic(kafka)


@pytest.fixture
def router(spawn, tmp_path):
    return Router(spawn, tmp_path)
