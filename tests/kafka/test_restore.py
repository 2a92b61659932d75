"""How much of a state partition a restore reads, on a real broker."""

import pytest
from confluent_kafka import Producer

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.state.restore import latest_values
from ctd_worker.kafka.state.snapshots import SnapshotStore
from tests.support.topics import create_topic, produce


@pytest.mark.parametrize("pages", [0, 150])
def test_a_restore_stops_at_the_last_two_snapshots_however_long_the_log_is(kafka, pages):
    topic, store, log = create_topic(kafka), SnapshotStore("state", {}), [(b"oldest", b"1")]
    for number in range(2000):
        store.committed(records := store.records_for({"number": number}))
        log += records
    log += [(b"journal/%d" % page, b"page") for page in range(pages)]
    log += [(b"journal/0", None)]
    producer = Producer({"bootstrap.servers": kafka, "enable.idempotence": True})
    for key, value in log:
        producer.produce(topic, value, key)
    assert producer.flush(60) == 0

    clients = Clients(KafkaSettings(kafka))
    found = latest_values(clients, clients.connect(), "unused", topic, 0)
    assert found == {key: value for key, value in dict(log[1:]).items() if value is not None}
    assert SnapshotStore(topic, found).state == {"number": 1999}


def test_a_standby_does_not_wait_for_an_open_commit(kafka):
    topic = create_topic(kafka)
    produce(kafka, topic, [b"stored"], key=b"0/0")
    dying = Producer({"bootstrap.servers": kafka, "transactional.id": topic})
    dying.init_transactions(30)
    dying.begin_transaction()
    dying.produce(topic, b"half", b"1/0")
    dying.flush(30)
    clients = Clients(KafkaSettings(kafka))
    assert latest_values(clients, clients.connect(), "unused", topic, 0, settle=False) == {b"0/0": b"stored"}
