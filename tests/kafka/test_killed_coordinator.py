"""The only broker is killed and comes back, so every client loses the coordinator that it knew."""

from contextlib import closing

from confluent_kafka import TopicPartition

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.failures import within
from tests.support.metrics import scrape
from tests.support.responding import VICTIM, event, saved_offset, write_script
from tests.support.system import free_port
from tests.support.topics import create_topic, produce, unique_name


def test_respond_and_the_workers_producer_go_on_saving(private_broker, ctd_worker, tmp_path):
    kafka, group, port, calls = private_broker.address, unique_name("group"), free_port(), tmp_path / "calls"
    topic = create_topic(kafka)
    script = write_script(tmp_path / "notify", f'echo "$1 $4" >> {calls}')
    command = ("respond", "--bootstrap-servers", kafka, "--output-topic", topic, "--group", group)
    command += ("--metrics-port", port, "--from-beginning", "--exec", script)
    respond = ctd_worker(*command)
    clients = Clients(KafkaSettings(kafka))
    producer = clients.producer(group)
    producer.init_transactions(30)
    with closing(clients.consumer(group)) as member:
        generation = member.consumer_group_metadata()

    def transact(offset):
        producer.begin_transaction()
        producer.send_offsets_to_transaction([TopicPartition(topic, 0, offset)], generation, 30)
        producer.commit_transaction(30)

    def wait_until_saved(offset):
        respond.wait_for(lambda: saved_offset(kafka, f"{group}-respond-exec", topic) == offset, "a save", 25)

    produce(kafka, topic, [event()])
    transact(1)
    wait_until_saved(1)

    private_broker.kill()
    private_broker.start()

    produce(kafka, topic, [event("end"), event(id="second")])
    wait_until_saved(3)
    respond.wait_for(lambda: scrape(port).value("ctd_respond_unsaved_seconds") == 0, "the metric")
    within(30, lambda: transact(2))
    assert saved_offset(kafka, group, topic) == 2

    respond.kill()
    assert ctd_worker(*command, "--until-end").wait() == 0
    assert calls.read_text().splitlines() == [f"{VICTIM} ban", f"{VICTIM} unban", f"{VICTIM} ban"]
