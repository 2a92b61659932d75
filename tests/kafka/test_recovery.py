"""Each fault, once, on a real broker. The events must be those of an uninterrupted run."""

import signal

from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from ctd_worker.kafka.state.snapshots import SnapshotStore
from tests.support.chaos import torment
from tests.support.metrics import http_get, scrape
from tests.support.rig import (
    NEVER_IDLE,
    QUICK_TAKEOVER,
    Rig,
    expected_events,
    seconds,
    traffic,
    until_first_start,
)
from tests.support.system import free_port
from tests.support.topics import create_topic, produce, read_topic

LIVE = ("--from-beginning", "--commit-interval", "300ms", *NEVER_IDLE)


def start_until_first_attack(rig, *flags):
    """A worker that has published an incident's start and not its end, and the records still to come."""
    cut = until_first_start()
    rig.feed(traffic()[:cut])
    worker = rig.start(*LIVE, *flags)
    worker.wait_for(lambda: rig.events() and rig.lag() == 0, "the first event")
    return worker, traffic()[cut:]


def finish(rig, *workers):
    for worker in workers:
        worker.wait_for(lambda: rig.lag() == 0, "the rest of the input", timeout=120)
    for worker in workers:
        assert worker.stop() == 0
    rig.run_to_end()
    assert rig.events() == expected_events()


def test_random_kills_lose_repeat_and_change_nothing(rig):
    lines = [
        line for index, record in enumerate(traffic()) for line in [record, b"?"][: 1 + (index % 999 == 0)]
    ]
    torment(rig, lines, kills=4)
    assert rig.events() == expected_events()
    keys = [letter.key() for letter in read_topic(rig.cluster, rig.dead_letters)]
    assert len(keys) == len(set(keys)) == len(lines) - len(traffic())


def test_a_standby_reads_nothing_and_takes_over_on_default_settings(rig):
    first, rest = start_until_first_attack(rig)
    port = free_port()
    standby = rig.start(*LIVE, "--metrics-port", port)
    standby.wait_for_log("standing by")
    rig.feed(rest[:3000])
    first.wait_for(lambda: rig.lag() == 0)
    assert scrape(port).value("ctd_records_total") == scrape(port).value("ctd_active_shards") == 0
    assert http_get(port, "/readyz")[0] == 200
    assert "no longer active" not in first.log

    first.kill()
    standby.wait_for_log("restored from its snapshot")
    rig.feed(rest[3000:])
    finish(rig, standby)


def test_a_frozen_worker_that_wakes_up_publishes_nothing(rig):
    port = free_port()
    frozen, rest = start_until_first_attack(rig, *QUICK_TAKEOVER, "--metrics-port", port)
    standby = rig.start(*LIVE, *QUICK_TAKEOVER)
    standby.wait_for_log("standing by")
    published = scrape(port).value("ctd_events_total")
    frozen.send(signal.SIGSTOP)
    rig.feed(rest)
    standby.wait_for(lambda: rig.lag() == 0, "the takeover")

    frozen.send(signal.SIGCONT)
    frozen.wait_for_log("standing by")
    assert scrape(port).value("ctd_events_total") == published
    finish(rig, frozen, standby)


def test_a_fenced_worker_recovers_and_an_aborted_transaction_shows_nowhere(rig):
    worker, rest = start_until_first_attack(rig, *QUICK_TAKEOVER)
    # What a predecessor leaves when it dies in mid-commit: an open transaction under the worker's own id.
    other = Producer({"bootstrap.servers": rig.cluster, "transactional.id": f"{rig.group}-model-0"})
    other.init_transactions(30)
    other.begin_transaction()
    other.produce(rig.output, b'{"event": "start"}')
    other.produce(rig.state, b"half a snapshot", b"0/0")
    other.flush(30)
    rig.feed(rest)
    finish(rig, worker)
    assert "starting again from the last commit" in worker.log
    assert "damaged" not in worker.log


def test_a_failed_produce_stops_the_worker_and_loses_nothing(rig):
    create_topic(rig.cluster, name=rig.output, config={"max.message.bytes": "100"})
    rig.feed(traffic())
    worker = rig.start("--from-beginning", "--until-end")
    assert worker.wait() == 1
    assert "max.message.bytes" in worker.log.splitlines()[-1]

    larger = ConfigEntry("max.message.bytes", "1000000", incremental_operation=AlterConfigOpType.SET)
    topic = ConfigResource("topic", rig.output, incremental_configs=[larger])
    admin = AdminClient({"bootstrap.servers": rig.cluster})
    admin.incremental_alter_configs([topic])[topic].result(30)
    rig.run_to_end()
    assert rig.events() == expected_events()


def test_a_broker_outage_loses_nothing_and_shows_in_readiness(private_broker, ctd_worker):
    rig, port = Rig(private_broker.address, ctd_worker), free_port()
    worker, rest = start_until_first_attack(rig, "--metrics-port", port)
    rig.feed(rest[: len(rest) // 2])
    private_broker.stop()
    worker.wait_for(lambda: "Kafka does not answer" in http_get(port, "/readyz")[1], "readiness to say so")
    assert http_get(port, "/readyz")[0] == 503
    assert http_get(port, "/healthz")[0] == 200
    assert scrape(port).value("ctd_broker_up") == 0
    private_broker.start()
    rig.feed(rest[len(rest) // 2 :])
    finish(rig, worker)


def test_a_damaged_snapshot_falls_back_without_repeating_anything(rig):
    # Only two commits, at the start and at the end of a short run, so the fallback has all of it to redo.
    cut = until_first_start()
    rig.feed([*traffic()[:cut], b"unreadable"])
    worker = rig.start("--from-beginning", *NEVER_IDLE, "--commit-interval", "1h")
    worker.wait_for(rig.events, "the first event")
    worker.kill()
    published = rig.events()
    snapshots = read_topic(rig.cluster, rig.state)
    produce(rig.cluster, rig.state, [snapshots[-1].value()[:-1]], key=snapshots[-1].key())
    older = SnapshotStore(rig.state, {m.key(): m.value() for m in read_topic(rig.cluster, rig.state)})
    assert older.damage

    rig.feed(traffic()[cut:])
    assert "is damaged" in rig.run_to_end().log
    assert rig.events() == expected_events() != published
    assert len(read_topic(rig.cluster, rig.dead_letters)) == 1


def test_a_conflicting_setting_stops_the_worker_and_a_threshold_keeps_the_model(rig):
    worker, rest = start_until_first_attack(rig)
    assert worker.stop() == 0
    started = rig.events()[0]

    refused = rig.start("--step", "10s")
    assert refused.wait() == 1
    assert "made with --step 5s, not 10s" in refused.log
    assert "--state-topic" in refused.log

    rig.feed(rest)
    rig.run_to_end("--sensitivity", "1.2", "--max-attackers", "10")
    story = [event["event"] for event in rig.events() if event["victim"] == started["victim"]]
    assert (story.count("start"), story[-1]) == (1, "end")
    assert "with a new model" in rig.run_to_end("--step", "10s", "--state-topic", f"{rig.state}-2").log


def test_a_crash_loses_no_event_to_a_shorter_lateness_or_an_emptied_partition(rig):
    rig.feed(seconds(-30, -20), partition=2)
    rig.run_to_end()
    admin, until = AdminClient({"bootstrap.servers": rig.cluster}), TopicPartition(rig.input, 2, 10)
    next(iter(admin.delete_records([until]).values())).result(30)

    cut = until_first_start()
    worker = rig.watch("--lateness", "70s", *NEVER_IDLE, journal=True)
    worker.wait_for(lambda: worker.value("ctd_snapshot_bytes"), "the first snapshot")
    rig.feed(traffic()[:cut], partition=0)
    worker.wait_for(lambda: rig.lag() == 0, "a page of the journal")
    worker.kill()
    assert not rig.events()

    # The journal's idle time lets the redo itself close the attack's steps.
    successor = rig.watch("--idle-timeout", "1s")
    [start, *_] = successor.wait_for(rig.events, "the first event")
    assert (start["event"], start["victim"]) == ("start", expected_events()[0]["victim"])
    assert "warning" not in successor.log


def test_offsets_that_retention_removed_are_reported_and_counted(rig):
    rig.feed(traffic()[:300], partition=0)
    rig.run_to_end()
    rig.feed(traffic()[300:1000], partition=0)
    admin, until = AdminClient({"bootstrap.servers": rig.cluster}), TopicPartition(rig.input, 0, 800)
    next(iter(admin.delete_records([until]).values())).result(30)

    port = free_port()
    worker = rig.start(*LIVE, "--metrics-port", port)
    worker.wait_for(lambda: rig.lag() == 0)
    assert "retention removed 500 offsets" in worker.log
    assert scrape(port).value("ctd_lost_offsets_total") == 500
