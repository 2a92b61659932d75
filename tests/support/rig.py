"""A worker's surroundings on a real broker: its own topics and group, and traffic with known events."""

import json
import subprocess
import time
from contextlib import closing
from functools import cache
from itertools import cycle

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition

from ctd_worker.demo.scenario import Scenario
from tests.support.metrics import http_get, scrape
from tests.support.processes import CTD_WORKER, clean_environment
from tests.support.system import free_port
from tests.support.topics import client_settings, create_topic, partitions_of, produce, read_json, unique_name

QUICK_TAKEOVER = ("-X", "session.timeout.ms=2500", "-X", "heartbeat.interval.ms=250")
QUICK_ABORT = ("-X", "transaction.timeout.ms=4000")
# A pause in the test's feeding is not the end of the traffic.
NEVER_IDLE = ("--idle-timeout", "1h")
EPOCH = 1_700_000_000


def replay(content, *flags):
    """Run `ctd-worker replay` on bytes; returns the finished process."""
    command = [CTD_WORKER, "replay", "-", *flags]
    return subprocess.run(command, input=content, capture_output=True, env=clean_environment(), check=False)


def events_of(content, *flags):
    result = replay(content, *flags)
    assert result.returncode == 0, result.stderr.decode()
    return [json.loads(line) for line in result.stdout.splitlines()]


def seconds(first, last):
    """One harmless record for each second from EPOCH + `first` to before EPOCH + `last`."""
    return [{"ts": EPOCH + at, "src": "198.51.100.1", "dst": "192.0.2.1"} for at in range(first, last)]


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


class Watched:
    """A worker, and what its routes say."""

    def __init__(self, process, port):
        self.process, self.port = process, port

    def __getattr__(self, name):
        return getattr(self.process, name)

    def value(self, name, **labels):
        return scrape(self.port).value(name, **labels)

    def wait_for_records(self, count):
        """Wait until this process has counted so many records, and check that it has accepted them all."""
        self.wait_for(lambda: (self.value("ctd_records_total") or 0) >= count, f"{count} records")
        assert self.value("ctd_records_total", outcome="accepted") == count

    def wait_until_ready(self):
        self.wait_for(lambda: http_get(self.port, "/readyz")[0] == 200, "readiness")
        assert self.value("ctd_impaired") == 0

    def wait_until_impaired(self, cause, words):
        """It must show in the metric, in readiness and in the log."""
        self.wait_for(lambda: self.value("ctd_impaired", cause=cause), f"the impairment {cause}")
        status, body = http_get(self.port, "/readyz")
        assert (status, words in body) == (503, True), body
        self.wait_for_log(words)

    def closed_until(self):
        """The end of the last closed step, in epoch seconds and to within a scrape's time; 0 with none."""
        delay = self.value("ctd_watermark_delay_seconds")
        return time.time() - delay if delay else 0


class Rig:
    def __init__(self, cluster, start, partitions=3, group=None, replicas=None):
        """`start(*arguments, env=None)` starts ctd-worker and returns a Process."""
        self.cluster = cluster
        self.group = group or unique_name("group")
        self.input = create_topic(cluster, partitions, name=f"{self.group}-flows", replicas=replicas)
        self.output = f"{self.group}-detections"
        self.state = f"{self.group}-state"
        self.dead_letters = f"{self.group}-dead-letters"
        self._start = start

    def start(self, *flags, env=None, servers=None, inputs=None):
        names = ["--output-topic", self.output, "--group", self.group]
        names += [word for topic in inputs or [self.input] for word in ("--input-topic", topic)]
        servers = ("--bootstrap-servers", servers or self.cluster)
        return self._start("run", *servers, *names, "--metrics-port", 0, *flags, env=env)

    def watch(self, *flags, journal=False, **options):
        """Start a worker that serves its routes, takes over quickly and, without `journal`, commits often."""
        port = free_port()
        quick = QUICK_TAKEOVER if journal else ("--commit-interval", "300ms", *QUICK_TAKEOVER)
        return Watched(self.start(*quick, "--metrics-port", port, *flags, **options), port)

    def run_to_end(self, *flags, **options):
        worker = self.start("--from-beginning", "--until-end", *QUICK_TAKEOVER, *flags, **options)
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
