"""Shared by the benchmarks that run in real time: a broker, workers, and a collector's way of sending."""

import itertools
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from ctd_worker.flows.native import to_json_lines
from tests.support.brokers import LocalBroker
from tests.support.processes import CTD_WORKER, Process
from tests.support.topics import unique_name

PARTITIONS = 6


@contextmanager
def surroundings(servers):
    """A broker's address, a new one's unless `servers` is given, and a function that starts workers."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        servers = servers or stack.enter_context(LocalBroker(folder / "kafka")).address
        numbers = itertools.count()

        def start(*arguments, env=None, program=CTD_WORKER):
            worker = Process([program, *arguments], folder / str(next(numbers)), env)
            stack.callback(worker.kill)
            return worker

        yield servers, start


class Collector:
    """Sends records round-robin as their time of receipt, or else their end, comes: every `flush` seconds."""

    def __init__(self, servers, topic, flows, shift, flush, sparse=False):
        """`shift` is added to every record's time. With `sparse`, the last partition gets one in 3 s."""
        self._producer = Producer({"bootstrap.servers": servers, "enable.idempotence": True})
        self._topic, self._flush = topic, flush
        self._flows = replace(flows, ts=flows.ts + shift, received=flows.received + shift)
        self._due_at = np.maximum.accumulate(np.fmax(self._flows.ts, self._flows.received))
        self._partitions = np.arange(len(flows)) % (PARTITIONS - sparse)
        if sparse:
            self._partitions[np.flatnonzero(np.diff(flows.ts // 3))] = PARTITIONS - 1
        self.beside = None
        """Another collector, which `run` flushes after this one."""
        self.sent = 0
        self.flushes = []
        """For each flush, the count of records sent by its end, and the time at which it began."""

    def send_due(self):
        began = time.time()
        due = int(self._due_at.searchsorted(began))
        for index, line in enumerate(to_json_lines(self._flows.take(slice(self.sent, due))).splitlines()):
            self._producer.produce(self._topic, line, partition=int(self._partitions[self.sent + index]))
            if index % 50_000 == 49_999:
                self._producer.flush()
        self._producer.flush()
        self.sent = due
        self.flushes.append((due, began))

    def run(self, until=lambda: False):
        while self.sent < len(self._flows) and not until():
            self.send_due()
            if self.beside:
                self.beside.send_due()
            time.sleep(max(0, self.flushes[-1][1] + self._flush - time.time()))


@contextmanager
def watching(servers, topic, note):
    """Call `note(message, time)` as each committed message of a topic's first partition can be read."""
    settings = {"bootstrap.servers": servers, "group.id": unique_name("watch"), "enable.auto.commit": False}
    consumer, stop = Consumer(settings), threading.Event()
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])

    def watch():
        while not stop.is_set():
            if (message := consumer.poll(0.1)) is not None and not message.error():
                note(message, time.time())

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        consumer.close()
