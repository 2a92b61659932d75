"""sFlow and IPFIX in one deployment, and what /metrics says of their exporters."""

import json
import time
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from confluent_kafka import Producer

from ctd_worker.event_time.partition_dating import UNDATED, date_block
from ctd_worker.event_time.timing import Timing
from ctd_worker.flows.native import to_json_lines
from ctd_worker.kafka.roles.bucket import abridged
from ctd_worker.kafka.state.migration import read_dating
from tests.support.exporters import SAMPLING, VICTIM, Exporter, arriving
from tests.support.rig import NEVER_IDLE, Rig
from tests.support.topics import client_settings, create_topic

SFLOW = Exporter("192.0.2.1", flood=(100, 200, 60_000))
IPFIX = Exporter("192.0.2.2", "both timeouts", slow_by=7200, begins=30, flood=(110, 200, 100_000))


class Collector:
    """Sends the last minutes' records a stretch at a time, stamped with their times of receipt."""

    def __init__(self, cluster, topics):
        self.epoch, self.sent = time.time() // 5 * 5 - 200, 0
        self._flows, self._owners = arriving([SFLOW, IPFIX], 200, self.epoch)
        self._producer, self._topics = Producer(client_settings(cluster)), topics

    def send_until(self, seconds):
        end = int(self._flows.received.searchsorted(self.epoch + seconds))
        lines = to_json_lines(self._flows.take(slice(self.sent, end))).splitlines()
        for row, line in enumerate(lines, self.sent):
            topic, stamp = self._topics[self._owners[row]], int(self._flows.received[row] * 1000)
            self._producer.produce(topic, line, partition=row % 2, timestamp=stamp)
        assert self._producer.flush(60) == 0
        self.sent = end


def test_sflow_is_not_kept_waiting_and_a_killed_worker_gives_the_same_events(kafka, ctd_worker):
    steady, killed = rigs = [Rig(kafka, ctd_worker, partitions=2) for _ in range(2)]
    topics = [steady.input, create_topic(kafka, 2)]
    collector = Collector(kafka, topics)

    def start(rig):
        return rig.watch("--from-beginning", *NEVER_IDLE, journal=True, inputs=topics)

    workers = [start(rig) for rig in rigs]
    for seconds in (30, 106):
        collector.send_until(seconds)
        for worker in workers:
            worker.wait_for_records(collector.sent)
    # The input ends a second after the flood's first step, and no partition ever goes idle.
    workers[1].wait_for(killed.events, "the start")
    assert workers[1].value("ctd_delayed_records_total") > 0
    assert workers[1].value("ctd_exporter_sampling_rate", exporter=IPFIX.name) == SAMPLING
    assert workers[1].value("ctd_exporter_clock_offset_seconds", exporter=IPFIX.name) == pytest.approx(-7200)
    workers[1].kill()

    collector.send_until(200)
    workers[0].wait_for_records(collector.sent)
    successor = start(killed)
    successor.wait_for(lambda: successor.closed_until() > collector.epoch + 190, "the last steps")
    successor.wait_for(lambda: killed.events() == steady.events(), "the same events")
    first, *later = killed.events()
    assert (first["victim"], {event["event"] for event in later}) == (VICTIM, {"update"})
    assert later[-1]["traffic"]["packets_per_second"] == pytest.approx(160_000, rel=0.1)


def test_bucket_workers_delay_ipfix_for_the_detector_and_show_the_exporters(kafka, ctd_worker):
    rig = Rig(kafka, ctd_worker, partitions=2)
    collector = Collector(kafka, [rig.input] * 2)
    collector.send_until(106)
    bucket, detector = (
        rig.watch("--role", role, "--from-beginning", *NEVER_IDLE) for role in ("bucket", "detect")
    )
    detector.wait_for_records(collector.sent)
    assert detector.wait_for(rig.events, "the start")[0]["victim"] == VICTIM
    assert bucket.value("ctd_exporter_records_total") == collector.sent
    assert detector.value("ctd_exporter_records_total") is None


def test_the_note_on_an_offset_has_room_for_any_number_of_exporters():
    caches = [Exporter(f"192.0.2.{10 + n}", "short timeout", slow_by=10_000_000.5 + n) for n in range(100)]
    flows, _ = arriving([Exporter("192.0.2.1"), *caches], 5)
    flows = replace(flows, origin=np.arange(len(flows)))
    known = date_block(flows, flows.received, flows.received[-1], UNDATED, [], Timing()).known
    assert len(known.feed_clocks.clocks) == len(known.tardiness.delays) == 100
    note = json.dumps({"dating": msgspec.to_builtins(abridged(known))})
    assert len(note) < 3800
    assert read_dating(json.loads(note)) == abridged(known)


def test_a_note_from_before_exporters_were_followed_is_read():
    old = json.loads(msgspec.json.encode(UNDATED)) | {"version": 2, "reached": 5.0}
    del old["feed_clocks"], old["tardiness"]
    assert read_dating({"dating": old}) == msgspec.structs.replace(UNDATED, reached=5.0)
