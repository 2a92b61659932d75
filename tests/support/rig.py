"""A worker's surroundings on a real broker: its own topics and group, and traffic with known events."""

import json
import subprocess
from contextlib import closing
from functools import cache
from itertools import cycle

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition

from ctd_worker.demo.scenario import Scenario
from tests.support.processes import CTD_WORKER, clean_environment
from tests.support.topics import client_settings, create_topic, partitions_of, produce, read_json, unique_name

QUICK_TAKEOVER = ("-X", "session.timeout.ms=2500", "-X", "heartbeat.interval.ms=250")
QUICK_ABORT = ("-X", "transaction.timeout.ms=4000")
# A pause in the test's feeding is not the end of the traffic.
NEVER_IDLE = ("--idle-timeout", "1h")


def replay(content, *flags):
    """Run `ctd-worker replay` on bytes; returns the finished process."""
    command = [CTD_WORKER, "replay", "-", *flags]
    return subprocess.run(command, input=content, capture_output=True, env=clean_environment(), check=False)


def events_of(content, *flags):
    result = replay(content, *flags)
    assert result.returncode == 0, result.stderr.decode()
    return [json.loads(line) for line in result.stdout.splitlines()]


@cache
def traffic():
    """The demo's records, one a line, with four constructed attacks."""
    return Scenario().json_lines().splitlines()


@cache
def expected_events():
    events = events_of(b"\n".join(traffic()))
    assert {event["event"] for event in events} >= {"start", "end"}
    return events


def until_first_start():
    """The index of a record a little after the first attack has been reported."""
    time = Scenario().attacks[0].start + 50
    return next(index for index, line in enumerate(traffic()) if json.loads(line)["ts"] >= time)


class Rig:
    def __init__(self, cluster, start, partitions=3, group=None):
        """`start(*arguments, env=None)` starts ctd-worker and returns a Process."""
        self.cluster = cluster
        self.group = group or unique_name("group")
        self.input = create_topic(cluster, partitions, name=f"{self.group}-flows")
        self.output = f"{self.group}-detections"
        self.state = f"{self.group}-state"
        self.dead_letters = f"{self.group}-dead-letters"
        self._start = start

    def start(self, *flags, env=None, servers=None):
        names = ("--input-topic", self.input, "--output-topic", self.output, "--group", self.group)
        servers = ("--bootstrap-servers", servers or self.cluster)
        return self._start("run", *servers, *names, "--metrics-port", 0, *flags, env=env)

    def run_to_end(self, *flags):
        worker = self.start("--from-beginning", "--until-end", *QUICK_TAKEOVER, *flags)
        assert worker.wait(300) == 0, worker.log
        return worker

    def feed(self, values, **options):
        produce(self.cluster, self.input, values, **options)

    def feed_stamped(self, records, stamps):
        """Round-robin, each with its own Kafka timestamp in epoch seconds."""
        producer = Producer({**client_settings(self.cluster), "enable.idempotence": True})
        turns = cycle(partitions_of(producer, self.input))
        for record, stamp, partition in zip(records, stamps, turns, strict=False):
            producer.produce(self.input, json.dumps(record), partition=partition, timestamp=int(stamp * 1000))
        assert producer.flush(60) == 0

    def events(self):
        return read_json(self.cluster, self.output)

    def lag(self):
        """As a lag tool sees it: the ends, less the group's committed offsets."""
        settings = {**client_settings(self.cluster), "group.id": self.group}
        with closing(Consumer(settings | {"isolation.level": "read_uncommitted"})) as consumer:
            numbers = consumer.list_topics(self.input, timeout=30).topics[self.input].partitions
            try:
                places = consumer.committed([TopicPartition(self.input, number) for number in numbers], 30)
            except KafkaException:  # a broker that has just started has no coordinator yet
                return None
            return sum(consumer.get_watermark_offsets(at, 30)[1] - max(at.offset, 0) for at in places)
