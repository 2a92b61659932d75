"""Bucket workers and detectors on a real broker."""

import pytest
from confluent_kafka.admin import AdminClient, NewPartitions

from tests.support.rig import NEVER_IDLE, QUICK_ABORT, QUICK_TAKEOVER, Rig, expected_events, traffic
from tests.support.system import wait_for
from tests.support.topics import partitions_of, read_topic

BUCKET = ("--role", "bucket", "--from-beginning", *QUICK_TAKEOVER, *QUICK_ABORT)
DETECT = ("--role", "detect", *QUICK_TAKEOVER)


@pytest.fixture
def rig(kafka, ctd_worker):
    return Rig(kafka, ctd_worker, partitions=6)


def test_two_bucket_workers_and_a_detector_give_a_single_workers_events(rig):
    rig.feed([*traffic(), b"unreadable"])
    workers = [rig.start(*role, "--until-end") for role in (BUCKET, BUCKET, DETECT)]
    assert [worker.wait() for worker in workers] == [0, 0, 0]
    assert rig.events() == expected_events()
    assert len(read_topic(rig.cluster, rig.dead_letters)) == 1


def test_bucket_workers_may_join_and_be_killed_midway(rig):
    lines = traffic()
    quarters = [lines[part * len(lines) // 4 : (part + 1) * len(lines) // 4] for part in range(4)]
    detector, first = rig.start(*DETECT, *NEVER_IDLE), rig.start(*BUCKET, *NEVER_IDLE)
    first.wait_for_log("reading partitions")
    second = rig.start(*BUCKET, *NEVER_IDLE)
    rig.feed(quarters[0])
    second.wait_for_log("reading partitions")
    rig.feed(quarters[1])
    second.wait_for(lambda: rig.lag() == 0)
    rig.feed(quarters[2])
    first.kill()
    rig.feed(quarters[3])
    second.wait_for(lambda: rig.lag() == 0, "the survivor to take over")
    detector.kill()
    rig.run_to_end(*DETECT, *NEVER_IDLE)
    assert rig.events() == expected_events()


def test_outgoing_attacks_cannot_be_divided_among_shards(rig):
    detector = rig.start(*DETECT, "--shards", 2, "--outbound", "--protect", "192.0.2.0/24")
    assert detector.wait() != 0
    assert "--outbound needs one shard" in detector.log


def test_two_shards_find_every_attack_once(rig):
    detectors = [rig.start(*DETECT, *NEVER_IDLE, "--shards", 2) for _ in range(2)]
    for detector in detectors:
        detector.wait_for_log("active for shard")
    rig.feed(traffic())
    rig.run_to_end(*BUCKET)
    expected = sorted((e["event"], e["victim"]) for e in expected_events() if e["event"] != "update")

    def published():
        return sorted((e["event"], e["victim"]) for e in rig.events() if e["event"] != "update")

    detectors[0].wait_for(rig.events, "the first event")
    assert [detector.stop() for detector in detectors] == [0, 0]
    rig.run_to_end(*DETECT)
    assert published() == expected
    assert {message.partition() for message in read_topic(rig.cluster, rig.state)} == {0, 1}


def test_a_detector_refuses_slabs_of_another_step(rig):
    rig.feed(traffic()[:100])
    rig.run_to_end(*BUCKET, "--step", "10s")
    detector = rig.start(*DETECT)
    assert detector.wait() == 1
    assert "written with --step 10s" in detector.log


def test_new_partitions_are_read_from_their_beginning_by_running_and_restarted_workers(rig):
    admin = AdminClient({"bootstrap.servers": rig.cluster})

    def add_partition(number):
        admin.create_partitions([NewPartitions(rig.input, number + 1)])[rig.input].result(30)
        wait_for(lambda: number in partitions_of(admin, rig.input), "the new partition")
        rig.feed(traffic()[:50], partition=number)

    rig.feed(traffic()[:999])
    worker = rig.start("--role", "bucket", *QUICK_TAKEOVER)
    worker.wait_for(lambda: rig.lag() == 0)
    add_partition(6)
    worker.wait_for(lambda: rig.lag() == 0, "the new partition to be read")
    assert worker.stop() == 0
    add_partition(7)
    assert rig.start("--role", "bucket", "--until-end").wait() == 0
    assert "records: 100 accepted\n" in rig.run_to_end(*DETECT).log
