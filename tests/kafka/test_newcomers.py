"""Workers that join a running one, on a real broker, and must not harm it."""

from contextlib import closing
from itertools import count

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.health import Health
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.groups import GroupGuard
from tests.support.metrics import http_get
from tests.support.rig import NEVER_IDLE, seconds
from tests.support.system import wait_for
from tests.support.topics import create_topic


def refusal_of(worker):
    """The last line of a worker that must exit without ever having been ready."""
    statuses = set()
    worker.wait_for(
        lambda: statuses.add(http_get(worker.port, "/readyz")[0]) or not worker.running, "its exit"
    )
    assert (worker.wait(), 200 in statuses) == (1, False)
    return worker.log.splitlines()[-1]


def test_a_copy_that_could_not_take_over_exits_before_it_is_ready(rig):
    active = rig.watch("--from-beginning", *NEVER_IDLE)
    rig.feed(seconds(0, 30))
    active.wait_for(lambda: rig.lag() == 0)
    for flags, said in (
        (("--step", "10s"), "made with --step 5s, not 10s"),
        (("-X", "socket.timeout.ms=60000"), "socket.timeout.ms"),
        (("-X", "transaction.timeout.ms=2000000"), "a value that the broker allows"),
    ):
        assert said in refusal_of(rig.watch(*flags))
    rig.feed(seconds(30, 60))
    active.wait_for_records(60)
    assert active.log.count("active for shard") == 1


def test_a_second_deployment_in_the_group_is_refused_whatever_its_state_topic(rig):
    active, other = rig.watch("--from-beginning", *NEVER_IDLE), create_topic(rig.cluster)
    rig.feed(seconds(0, 30))
    active.wait_for(lambda: rig.lag() == 0)
    for flags in ((), ("--state-topic", f"{rig.state}-2"), ("--role", "bucket")):
        assert "its own --group" in refusal_of(rig.watch(*flags, inputs=[other]))
    rig.feed(seconds(30, 60))
    active.wait_for_records(60)
    assert active.log.count("active for shard") == 1

    # A dead member is no other deployment, though the group still lists it.
    active.kill()
    rig.watch("--state-topic", f"{rig.state}-2").wait_until_ready()


def test_a_worker_that_was_there_first_waits_for_strangers_to_leave(rig):
    clients, health = Clients(KafkaSettings(rig.cluster)), Health()
    guard = GroupGuard(clients.connect(), rig.group, [rig.state], health, count(step=10).__next__)
    assert guard.admits()
    with closing(clients.consumer(rig.group)) as stranger:
        joined = []
        stranger.subscribe([rig.input], lambda *_: joined.append(True))
        wait_for(lambda: stranger.poll(0.1) or joined, "the stranger to join")
        guard.doubt()
        assert not guard.admits()
        assert f"with the topic {rig.input}; give each" in health.why_unready()
    wait_for(guard.admits, "the stranger to leave")
    assert health.why_unready() is None
