"""MSK's IAM login, against the local broker's OAUTHBEARER and with the signer replaced."""

import time
from pathlib import Path

import pytest

from ctd_worker.kafka.cluster.msk import region_of
from tests.support.rig import Rig, traffic

TOKEN_SECONDS = 7
TOKEN_START = "eyJhbGci"


@pytest.fixture
def rig(private_broker, ctd_worker):
    return Rig(private_broker.address, ctd_worker)


@pytest.fixture
def start(rig, private_broker, tmp_path):
    login = private_broker.login("admin")
    env = {
        "PYTHONPATH": str(Path(__file__).with_name("signer")),
        "SIGNER_CALLS": str(tmp_path / "calls"),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_REGION": "eu-west-1",
        "AWS_DEFAULT_REGION": "",
        "CTD_KAFKA_SASL_MECHANISM": "AWS_MSK_IAM",
        "CTD_KAFKA_SSL_CA_LOCATION": login["ssl.ca.location"],
    }
    return lambda *flags, **more: rig.start(*flags, env=env | more, servers=login["bootstrap.servers"])


def test_a_worker_outlives_its_tokens_and_shows_none(rig, start, tmp_path):
    debug = ("--log-level", "debug", "-X", "debug=conf,security")
    rig.feed(traffic()[:100])
    worker = start("--from-beginning", "--commit-interval", "300ms", *debug)
    worker.wait_for(lambda: rig.lag() == 0, "a commit")
    expired = time.monotonic() + TOKEN_SECONDS
    worker.wait_for(lambda: time.monotonic() > expired, "the first tokens to expire")
    rig.feed(traffic()[100:200])
    worker.wait_for(lambda: rig.lag() == 0, "a commit under a new token")
    assert worker.stop() == 0
    assert set((tmp_path / "calls").read_text().split()) == {"eu-west-1"}
    assert "librdkafka" in worker.log
    assert TOKEN_START not in worker.log


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"SIGNER_FAULT": "not installed"}, "install the extra: ctd-worker[msk]"),
        ({"SIGNER_FAULT": "no credentials"}, "no AWS credentials were found"),
        ({"SIGNER_FAULT": "refused"}, "refused the login"),
        ({"AWS_REGION": ""}, "set AWS_REGION"),
    ],
)
def test_a_login_that_cannot_work_says_why(start, fault, message):
    worker = start(**fault)
    assert worker.wait() == 1
    (line,) = worker.log.splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("servers", "region"),
    [
        ("b-1.flows.abc123.c2.kafka.us-east-2.amazonaws.com:9098,b-2.flows:9098", "us-east-2"),
        ("boot-abc123.c1.kafka-serverless.ap-south-1.amazonaws.com:9098", "ap-south-1"),
        ("b-1.flows.abc123.c2.kafka.cn-north-1.amazonaws.com.cn:9098", "cn-north-1"),
        ("127.0.0.1:9098", "eu-west-1"),
    ],
)
def test_the_region_in_a_host_name_beats_the_variable(monkeypatch, servers, region):
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    assert region_of(servers) == region
