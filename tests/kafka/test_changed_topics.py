"""Topics that are deleted, made again, cut short or added, on a real broker."""

import json

import pytest

from tests.support.rig import EPOCH, NEVER_IDLE, Rig, expected_events, seconds, traffic, until_first_start
from tests.support.topics import create_topic, delete_topic, produce, read_topic, settings_of, topic_exists


def remake(rig, partitions):
    delete_topic(rig.cluster, rig.input)
    create_topic(rig.cluster, partitions, name=rig.input)


def test_a_running_worker_waits_for_a_deleted_input_and_forgets_the_partition_that_is_gone(rig):
    cut = until_first_start()
    rig.feed(traffic()[:cut])
    # With the default cadence, what the worker has read is in no snapshot, and will be in no topic.
    worker = rig.watch("--from-beginning", *NEVER_IDLE, journal=True)
    worker.wait_for_records(cut)
    worker.wait_for(rig.events, "the first event")

    delete_topic(rig.cluster, rig.input)
    worker.wait_until_impaired("topic_missing", f"the input topic {rig.input} was deleted")
    create_topic(rig.cluster, 2, name=rig.input)
    rig.feed(traffic()[cut:])
    worker.wait_for_records(len(traffic()))
    worker.wait_for(lambda: worker.closed_until() > json.loads(traffic()[cut])["ts"] + 60, "steps to close")
    worker.wait_until_ready()
    assert f"no longer wait for {rig.input}[2]" in worker.log
    assert worker.stop() == 0
    rig.run_to_end()
    assert rig.events() == expected_events()


@pytest.mark.parametrize("roles", [["all"], ["bucket", "detect"]])
def test_a_topic_made_again_and_refilled_behind_a_stopped_worker_is_read_whole(rig, roles):
    rig.feed(seconds(0, 60))
    for role in roles:
        rig.run_to_end("--role", role)
    remake(rig, partitions=2)
    rig.feed(seconds(60, 260))
    *_, model = [rig.watch("--role", role, *NEVER_IDLE) for role in roles]
    model.wait_for_records(200)
    model.wait_for(lambda: model.closed_until() > EPOCH + 60, "steps to close without the third partition")
    if roles == ["all"]:
        assert f"{rig.input} was deleted and made again" in model.log
        assert model.value("ctd_topic_resets_total", kind="remade") == 1


def test_after_a_power_cut_reading_goes_on_from_the_truncation(private_broker, ctd_worker):
    running, stopped = (Rig(private_broker.address, ctd_worker, partitions=1) for _ in range(2))
    on_disk = {}
    for rig in (running, stopped):
        rig.feed(seconds(0, 300))
        [segment] = private_broker.directory.glob(f"data/{rig.input}-0/*.log")
        on_disk[segment] = segment.stat().st_size
        rig.feed(seconds(300, 394))
    survivor = running.watch("--from-beginning", *NEVER_IDLE)
    stopped.run_to_end()
    survivor.wait_for(lambda: running.lag() == 0)

    private_broker.kill()
    for segment, size in on_disk.items():
        with segment.open("r+b") as file:
            file.truncate(size)
    private_broker.start()
    # One log stays shorter than the saved offset. The other outgrows it, so that its end gives nothing away.
    running.feed(seconds(400, 420))
    stopped.feed(seconds(400, 600))
    successor = stopped.watch(*NEVER_IDLE)
    for worker, rig, records in ((survivor, running, 394 + 20), (successor, stopped, 200)):
        worker.wait_for_log(f"lost the last 94 records read from {rig.input}[0]")
        worker.wait_for_records(records)
        assert worker.value("ctd_topic_resets_total", kind="truncated") == 1


def test_a_deleted_output_or_state_topic_is_named_and_made_again(rig):
    cut = until_first_start()
    worker = rig.watch("--from-beginning", *NEVER_IDLE)
    worker.wait_until_ready()
    for topic in (rig.state, rig.output):
        delete_topic(rig.cluster, topic)
        if topic == rig.output:
            rig.feed(traffic()[:cut])
        worker.wait_for_log(f"the topic {topic} was deleted, and")
        worker.wait_for(lambda topic=topic: topic_exists(rig.cluster, topic), "the new topic")
        worker.wait_until_ready()
    assert worker.wait_for(rig.events, "the first event")[0] == expected_events()[0]
    assert settings_of(rig.cluster, rig.state)["cleanup.policy"] == "compact"
    assert worker.value("ctd_topic_resets_total", kind="remade") == 2


@pytest.mark.parametrize("roles", [["all"], ["bucket", "detect"]])
def test_several_input_topics_feed_one_model(rig, roles):
    second = create_topic(rig.cluster, 2, name=f"{rig.input}-2")
    rig.feed(traffic()[::2])
    produce(rig.cluster, second, traffic()[1::2])
    produce(rig.cluster, second, [b"unreadable"], partition=1)
    for role, inputs in zip(roles, ([rig.input, second], [second, rig.input]), strict=False):
        rig.run_to_end("--role", role, inputs=inputs)
    assert rig.events() == expected_events()
    [letter] = read_topic(rig.cluster, rig.dead_letters)
    assert letter.key().startswith(f"{second}/1/".encode())


def test_an_input_topic_can_be_added_to_a_model_and_its_deletion_stops_nothing_else(rig):
    rig.feed(seconds(0, 60))
    rig.run_to_end()
    added = create_topic(rig.cluster, name=f"a-{rig.input}")
    produce(rig.cluster, added, seconds(0, 60))
    worker = rig.watch(*NEVER_IDLE, inputs=[added, rig.input])
    worker.wait_for_log("restored from its snapshot")
    rig.feed(seconds(60, 90))
    produce(rig.cluster, added, seconds(60, 90))
    worker.wait_for_records(60)

    delete_topic(rig.cluster, added)
    worker.wait_until_impaired("topic_missing", added)
    rig.feed(seconds(200, 230))
    worker.wait_for(lambda: worker.closed_until() > EPOCH + 150, "steps to close without it")


def test_inspect_reads_several_topics(rig, ctd_worker):
    second = create_topic(rig.cluster)
    rig.feed(seconds(0, 3))
    produce(rig.cluster, second, seconds(3, 5))
    topics = {"CTD_INPUT_TOPIC": f"{rig.input},{second}"}
    inspect = ctd_worker("inspect", "--bootstrap-servers", rig.cluster, "--until-end", env=topics)
    assert inspect.wait() == 0
    assert sorted(json.loads(line)["ts"] - EPOCH for line in inspect.stdout.splitlines()) == [0, 1, 2, 3, 4]
