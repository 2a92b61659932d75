"""A cluster of three, whose brokers die and freeze."""

from tests.support.rig import Rig
from tests.support.topics import placement


def test_the_workers_topics_get_three_replicas_and_a_lone_copy_is_named(three_brokers, ctd_worker):
    rig = Rig(three_brokers.address, ctd_worker)
    log = rig.run_to_end().log
    for topic in (rig.output, rig.state, rig.dead_letters):
        assert [len(partition.replicas) for partition in placement(rig.cluster, topic)] == [3]
    assert f"only one broker holds a copy of {rig.input}, so" in log
