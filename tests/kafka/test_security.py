"""TLS, SCRAM and ACLs against the real broker."""

import re

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from tests.support.metrics import http_get
from tests.support.rig import Rig, expected_events, traffic
from tests.support.system import ROOT, free_port

TO_THE_END = ("--from-beginning", "--until-end")


@pytest.fixture
def rig(private_broker, ctd_worker):
    return Rig(private_broker.address, ctd_worker)


def start_as(rig, login, *flags, way="flags", folder=None):
    login = dict(login)
    servers, env = login.pop("bootstrap.servers"), {}
    if way == "flags":
        flags += tuple(word for key, value in login.items() for word in ("-X", f"{key}={value}"))
    elif way == "environment":
        env = {"CTD_KAFKA_" + key.upper().replace(".", "_"): value for key, value in login.items()}
    else:
        (folder / "c.toml").write_text("[kafka]\n" + "".join(f'{k} = "{v}"\n' for k, v in login.items()))
        flags += ("--config", folder / "c.toml")
    return rig.start(*flags, env=env, servers=servers)


def grant_documented_acls(rig, *, but=()):
    """The rows of the manual's table, with this rig's names."""
    table = re.findall(
        r"^\| (Topic|Group|TransactionalId) \| `(\S+)`( prefix)? \| ([\w, ]+) \|",
        (ROOT / "docs" / "operations.md").read_text(),
        re.MULTILINE,
    )
    kinds = {"Topic": ResourceType.TOPIC, "Group": ResourceType.GROUP}
    bindings = [
        AclBinding(
            kinds.get(kind, ResourceType.TRANSACTIONAL_ID),
            name.replace("INPUT", rig.input).replace("OUTPUT", rig.output).replace("GROUP", rig.group),
            ResourcePatternType.PREFIXED if prefix else ResourcePatternType.LITERAL,
            "User:worker",
            "*",
            AclOperation[re.sub("(?<=[a-z])(?=[A-Z])", "_", operation).upper()],
            AclPermissionType.ALLOW,
        )
        for kind, name, prefix, operations in table
        for operation in operations.split(", ")
        if operation not in but and kind not in but and name not in but
    ]
    admin = AdminClient({"bootstrap.servers": rig.cluster})
    for created in admin.create_acls(bindings).values():
        created.result(30)


@pytest.mark.parametrize("way", ["flags", "file", "environment"])
def test_a_login_works_every_way_and_its_password_shows_nowhere(rig, private_broker, tmp_path, way):
    login, port = private_broker.login("admin"), free_port()
    rig.feed(traffic()[:100])
    flags = ("--from-beginning", "--commit-interval", "300ms", "--metrics-port", port, "--log-level", "debug")
    worker = start_as(rig, login | {"debug": "conf,security"}, *flags, way=way, folder=tmp_path)
    worker.wait_for(lambda: rig.lag() == 0, "a commit over TLS")
    metrics = http_get(port, "/metrics")[1]
    assert worker.stop() == 0
    assert "librdkafka" in worker.log
    assert login["sasl.password"] not in worker.log + worker.stdout + metrics


def test_a_refused_login_says_so(rig, private_broker):
    worker = start_as(rig, private_broker.login("admin") | {"sasl.password": "not-the-password"})
    assert worker.wait() == 1
    (line,) = worker.log.splitlines()
    assert "refused the login" in line
    assert "not-the-password" not in line


def test_an_untrusted_certificate_says_so(rig, private_broker):
    login = private_broker.login("admin")
    del login["ssl.ca.location"]
    worker = start_as(rig, login)
    assert worker.wait() == 1
    assert "TLS" in worker.log


@pytest.mark.parametrize(("roles", "denied"), [(["all"], ["OUTPUT-actions"]), (["bucket", "detect"], [])])
def test_the_documented_acls_are_enough_even_without_the_actions_topic(rig, private_broker, roles, denied):
    # The rights to the group's own topics must not cover it.
    rig.output = f"of-{rig.output}"
    grant_documented_acls(rig, but=denied)
    rig.feed([*traffic(), b"unreadable"])
    for role in roles:
        worker = start_as(rig, private_broker.login("worker"), *TO_THE_END, "--role", role)
        assert worker.wait() == 0
    assert rig.events() == expected_events()
    assert ("not authorized" in worker.log) == bool(denied)


def test_a_worker_that_may_not_create_its_topics_prints_what_to_create(rig, private_broker):
    grant_documented_acls(rig, but=["Create"])
    worker = start_as(rig, private_broker.login("worker"))
    assert worker.wait() == 1
    assert f"--create --topic {rig.state} --partitions 1 --config cleanup.policy=compact" in worker.log


@pytest.mark.parametrize("missing", ["Group", "TransactionalId", "Write"])
def test_a_missing_acl_stops_the_worker_with_a_pointer_to_the_list(rig, private_broker, missing):
    grant_documented_acls(rig, but=[missing])
    worker = start_as(rig, private_broker.login("worker"))
    assert worker.wait() == 1
    assert "ACLs" in worker.log.splitlines()[-1]
