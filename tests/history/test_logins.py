import msgspec
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from tests.support.sample_events import start_event
from tests.support.topics import create_topic, produce


def test_a_login_that_may_only_read_the_detections_gets_the_incidents_and_a_warning(
    private_broker, ctd_worker, tmp_path
):
    topic, event = create_topic(private_broker.address), start_event()
    produce(private_broker.address, topic, [msgspec.json.encode(event)] * 2000)
    place = ResourceType.TOPIC, topic, ResourcePatternType.LITERAL
    binding = AclBinding(*place, "User:worker", "*", AclOperation.READ, AclPermissionType.ALLOW)
    admin = AdminClient({"bootstrap.servers": private_broker.address})
    admin.create_acls([binding])[binding].result(30)
    login = [
        word for key, value in private_broker.login("worker").items() for word in ("-X", f"{key}={value}")
    ]

    status = ctd_worker("status", "--output-topic", topic, *login)
    report = ctd_worker(
        "report", event.id, "--output", tmp_path / "page.html", "--output-topic", topic, *login
    )
    assert (status.wait(), report.wait()) == (0, 0)
    assert event.id in status.stdout
    assert "rules and overrides are not shown: not authorized" in status.log
    assert "The record of measures could not be read" in (tmp_path / "page.html").read_text()
