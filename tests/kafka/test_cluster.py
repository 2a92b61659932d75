"""A cluster of three, whose brokers die and freeze."""

from tests.support.rig import EPOCH, NEVER_IDLE, Rig, expected_events, seconds, traffic, until_first_start
from tests.support.topics import coordinator_of, create_topic, placement, read_topic

THREADS_OF_A_CLIENT = 8
"""Each fault may leave one client hanging in a commit."""


def test_the_workers_topics_get_three_replicas_and_a_lone_copy_is_named(three_brokers, ctd_worker):
    rig = Rig(three_brokers.address, ctd_worker)
    log = rig.run_to_end().log
    for topic in (rig.output, rig.state, rig.dead_letters):
        assert [len(partition.replicas) for partition in placement(rig.cluster, topic)] == [3]
    assert f"only one broker holds a copy of {rig.input}, so" in log


def test_a_killed_coordinator_and_a_frozen_leader_change_no_event(three_brokers, ctd_worker):
    rig = Rig(three_brokers.address, ctd_worker, replicas=[[1, 2, 3], [2, 3, 1], [3, 1, 2]])
    cut = until_first_start()
    rig.feed(traffic()[:cut])
    worker = rig.watch("--from-beginning", *NEVER_IDLE, journal=True)
    worker.wait_for(rig.events, "the first event")
    threads, middle = worker.threads, (cut + len(traffic())) // 2

    def detect(records):
        published = worker.value("ctd_events_total")
        rig.feed(records)
        worker.wait_for(lambda: worker.value("ctd_events_total") > published, "further events")

    # Each broker also leads a partition of the input.
    three_brokers.kill(coordinator_of(rig.cluster, rig.group))
    detect(traffic()[cut:middle])
    three_brokers.heal()
    three_brokers.freeze(placement(rig.cluster, rig.state)[0].leader)
    detect(traffic()[middle:])
    three_brokers.heal()
    worker.wait_until_ready()
    worker.wait_for(lambda: worker.threads <= threads + 2 * THREADS_OF_A_CLIENT, "old clients to be freed")
    assert worker.stop() == 0
    rig.run_to_end()
    assert rig.events() == expected_events()


def test_detection_goes_on_without_an_offline_partition_and_says_so(three_brokers, ctd_worker):
    rig = Rig(three_brokers.address, ctd_worker, partitions=2, replicas=[[1], [3]])
    create_topic(rig.cluster, name=rig.dead_letters, replicas=[[3]])
    flags = ("--from-beginning", "--idle-timeout", "2s")
    first = rig.watch(*flags, journal=True)
    first.wait_until_ready()
    rig.feed(seconds(0, 60))
    first.wait_for_records(60)

    three_brokers.kill(3)
    first.wait_until_impaired("partition_offline", f"{rig.input}[1];")
    rig.feed(seconds(100, 160), partition=0)
    first.wait_for(lambda: first.closed_until() > EPOCH + 80, "steps to close")

    first.kill()
    second = rig.watch(*flags)
    second.wait_until_impaired("partition_offline", f"{rig.input}[1];")
    rig.feed(seconds(200, 260), partition=0)
    second.wait_for(lambda: second.closed_until() > EPOCH + 180, "steps to close after a restart")
    assert second.value("ctd_broker_up") == 1
    rig.feed([b"for the dead letters, which are offline too"], partition=0)
    second.wait_until_impaired("commits_failing", "events are held back")

    three_brokers.heal()
    second.wait_for_log(f"{rig.input}[1] is back")
    second.wait_until_ready()
    second.wait_for(lambda: read_topic(rig.cluster, rig.dead_letters), "the commit")
    rig.feed(seconds(300, 330), partition=1)
    second.wait_for(lambda: rig.lag() == 0, "its records again")
