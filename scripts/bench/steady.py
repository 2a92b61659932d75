#!/usr/bin/env python3
"""The share of a core that the worker takes to keep up with a live stream, beside a loop that only consumes.

Run it from the project's root, on a quiet machine: python -m scripts.bench.steady [FLAGS OF THE WORKER]
The traffic is constructed: see ordinary.py. CPU time is the whole process's, and the broker's is left out.
"""

import argparse
import ctypes
import sys
import time
from pathlib import Path

from confluent_kafka import Producer

from scripts.bench import ordinary
from scripts.bench.live import PARTITIONS, surroundings
from tests.support.metrics import scrape
from tests.support.rig import Rig
from tests.support.system import free_port

BARE_LOOP = Path(__file__).with_name("bare_loop.py")
HISTORY = 65
"""Seconds of traffic that are sent at once, so that the detector has warmed up when the measuring begins."""
SETTLING = 3


def cpu_seconds(process):
    """Of all its threads, to the nanosecond."""
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(process.pid, ctypes.byref(clock)):
        sys.exit(f"{process.command} has ended:\n{process.log}")
    return time.clock_gettime(clock.value)


class Stream:
    """Flushes each second's records round-robin once that second is over."""

    def __init__(self, servers, topic, rate):
        self._producer = Producer(
            {"bootstrap.servers": servers, "enable.idempotence": True, "linger.ms": 200}
        )
        self._topic, self._rate = topic, rate
        # Half a second off the steps, where a collector's flushes lie on average.
        self._reached = time.time() // 1 + 0.5 - HISTORY
        self.sent = 0

    def catch_up(self):
        while self._reached < time.time() - 1:
            self.send_until(time.time())

    def send_until(self, moment):
        while self._reached < moment:
            messages = ordinary.messages(self._rate, self._reached, 1)
            self._reached += 1
            time.sleep(max(0, self._reached - time.time()))
            stamp = round(self._reached * 1000)
            for index, message in enumerate(messages):
                self._producer.produce(self._topic, message, partition=index % PARTITIONS, timestamp=stamp)
            self._producer.flush()
            self.sent += len(messages)


def measure(servers, start, rate, seconds, flags):
    """The shares of a core that the worker and the bare loop take, side by side on one topic."""
    rig, port = Rig(servers, start, PARTITIONS), free_port()
    worker = rig.start("--metrics-port", port, *flags)
    bare = start(BARE_LOOP, servers, rig.input, sys.maxsize, program=sys.executable)
    worker.wait_for_log("active for shard")
    stream = Stream(servers, rig.input, rate)
    stream.catch_up()
    while scrape(port).value("ctd_records_total") < stream.sent - SETTLING * rate:
        stream.send_until(time.time() + 1)
    stream.catch_up()
    stream.send_until(time.time() + SETTLING)

    began, before = time.time(), [cpu_seconds(worker), cpu_seconds(bare)]
    stream.send_until(began + seconds - 0.5)
    after, lasted = [cpu_seconds(worker), cpu_seconds(bare)], time.time() - began
    if lasted > seconds + 2:
        sys.exit(f"this machine is too busy to send {rate} records a second")
    worker.wait_for(
        lambda: scrape(port).value("ctd_records_total", outcome="accepted") == stream.sent, "every record"
    )
    if events := rig.events():
        sys.exit(f"the ordinary traffic gave an event: {events[0]}")
    worker.kill()
    bare.kill()
    return [(end - first) / lasted for first, end in zip(before, after, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--rate", type=int, action="append", help="records/s; default: 500, 10000 and 50000")
    parser.add_argument("--seconds", type=int, default=60, help="how long to measure each rate")
    parser.add_argument("--bootstrap-servers", help="default: a new local broker")
    options, flags = parser.parse_known_args()
    print("| Records per second | The worker | The bare loop | Of the bare loop's speed |\n|---|---|---|---|")
    with surroundings(options.bootstrap_servers) as (servers, start):
        for rate in options.rate or (500, 10_000, 50_000):
            worker, bare = measure(servers, start, rate, options.seconds, flags)
            print(f"| {rate:,} | {worker:.2%} of a core | {bare:.2%} | {bare / worker:.2f} |", flush=True)


if __name__ == "__main__":
    main()
