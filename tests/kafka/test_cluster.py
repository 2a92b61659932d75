"""A cluster of three, whose brokers die and freeze."""

from tests.support.rig import EPOCH, NEVER_IDLE, Rig, expected_events, seconds, traffic, until_first_start
from tests.support.topics import placement


def test_the_workers_topics_get_three_replicas_and_a_lone_copy_is_named(three_brokers, ctd_worker):
    rig = Rig(three_brokers.address, ctd_worker)
    log = rig.run_to_end().log
    for topic in (rig.output, rig.state, rig.dead_letters):
        assert [len(partition.replicas) for partition in placement(rig.cluster, topic)] == [3]
    assert f"only one broker holds a copy of {rig.input}, so" in log


def test_a_killed_leader_and_a_frozen_one_change_no_event(three_brokers, ctd_worker):
    rig = Rig(three_brokers.address, ctd_worker, replicas=[[1, 2, 3], [2, 3, 1], [3, 1, 2]])
    cut = until_first_start()
    rig.feed(traffic()[:cut])
    worker = rig.watch("--from-beginning", *NEVER_IDLE, journal=True)
    worker.wait_for(rig.events, "the first event")
    middle = (cut + len(traffic())) // 2
    for harm, records in (
        (three_brokers.kill, traffic()[cut:middle]),
        (three_brokers.freeze, traffic()[middle:]),
    ):
        three_brokers.heal()
        published = worker.value("ctd_events_total")
        harm(placement(rig.cluster, rig.state)[0].leader)
        rig.feed(records)
        worker.wait_for(lambda before=published: worker.value("ctd_events_total") > before, "further events")
    three_brokers.heal()
    worker.wait_until_ready()
    assert worker.stop() == 0
    rig.run_to_end()
    assert rig.events() == expected_events()


def test_detection_goes_on_without_an_offline_partition_and_says_so(three_brokers, ctd_worker):
    rig = Rig(three_brokers.address, ctd_worker, partitions=2, replicas=[[1], [3]])
    flags = ("--from-beginning", "--idle-timeout", "2s")
    first = rig.watch(*flags, journal=True)
    first.wait_until_ready()
    rig.feed(seconds(0, 60))
    first.wait_for_records(60)

    three_brokers.kill(3)
    first.wait_until_impaired("partition_offline", f"no broker serves {rig.input}[1];")
    rig.feed(seconds(100, 160), partition=0)
    first.wait_for(lambda: first.closed_until() > EPOCH + 80, "steps to close")

    first.kill()
    second = rig.watch(*flags)
    second.wait_until_impaired("partition_offline", f"no broker serves {rig.input}[1];")
    rig.feed(seconds(200, 260), partition=0)
    second.wait_for(lambda: second.closed_until() > EPOCH + 180, "steps to close after a restart")
    assert second.value("ctd_broker_up") == 1

    three_brokers.heal()
    second.wait_until_ready()
    accepted = second.value("ctd_records_total", outcome="accepted")
    rig.feed(seconds(300, 330), partition=1)
    second.wait_for(
        lambda: second.value("ctd_records_total", outcome="accepted") >= accepted + 30, "its records again"
    )
