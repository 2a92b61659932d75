#!/usr/bin/env python3
"""Bytes written to the state topic, and the time that a standby takes over in, on a file sent in real time.

Run it from the project's root, on a quiet machine: python -m scripts.bench.state FILE
A worker on default settings runs beside one that takes a snapshot every 10 s and with every event. The first
is then killed just before a snapshot is due, when its standby has the most to redo.
"""

import argparse
import sys
import threading
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from ctd_worker.cli.files import read_flows
from ctd_worker.flows.records import Flows
from ctd_worker.flows.settings import InputSettings
from ctd_worker.metrics import Metrics
from scripts.bench.live import PARTITIONS, Collector, surroundings, watching
from tests.support.metrics import scrape
from tests.support.processes import CTD_WORKER
from tests.support.rig import Rig
from tests.support.system import free_port

HISTORY = 600
"""Seconds of the file that are sent at once, so that the model has its working size."""


class Writes:
    """What appears on a state topic."""

    def __init__(self):
        self.sizes = []
        self.snapshots = []

    def note(self, message, at):
        self.sizes.append((at, len(message.key()) + len(message.value() or b"")))
        if message.key() in (b"0/0", b"1/0"):
            self.snapshots.append(at)

    def per_hour(self, begin, end):
        return sum(size for at, size in self.sizes if begin <= at < end) * 3600 / (end - begin)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="at least 20 minutes of flow records")
    parser.add_argument("--snapshots", type=int, default=2, help="intervals between snapshots to measure")
    parser.add_argument(
        "--baseline", default=CTD_WORKER, help="the ctd-worker to compare with; default: this"
    )
    parser.add_argument("--bootstrap-servers", help="default: a new local broker")
    options = parser.parse_args()
    flows = Flows.concatenate(list(read_flows(options.file, InputSettings(), Metrics(), need_time=True)))
    flows = flows.take(np.argsort(flows.ts))
    print(f"{len(flows) / np.ptp(flows.ts):.0f} records/s", flush=True)

    with surroundings(options.bootstrap_servers) as (servers, start), ExitStack() as stack:
        rig, other = Rig(servers, start, PARTITIONS), Rig(servers, partial(start, program=options.baseline))
        other.input, port = rig.input, free_port()
        worker, baseline = rig.start(), other.start("--commit-interval", "10s")
        for process in (worker, baseline):
            process.wait_for_log("active for shard")
        standby = rig.start("--metrics-port", port)
        ours, theirs, done = Writes(), Writes(), threading.Event()
        stack.enter_context(watching(servers, rig.state, ours.note))
        stack.enter_context(watching(servers, other.state, theirs.note))
        collector = Collector(servers, rig.input, flows, time.time() - HISTORY - flows.ts[0], flush=1)
        sending = threading.Thread(target=collector.run, args=(done.is_set,))
        sending.start()
        stack.callback(sending.join)
        stack.callback(done.set)

        # From one snapshot after the history up to another, so that each interval counts whole.
        settled = time.time() + 5

        def snapshots():
            if not sending.is_alive():
                sys.exit("the file is too short")
            return [at for at in ours.snapshots if at > settled]

        worker.wait_for(lambda: len(snapshots()) > options.snapshots, "snapshots", timeout=3600)
        times = snapshots()
        rates = [writes.per_hour(times[0], times[-1]) for writes in (ours, theirs)]
        print(
            f"over {times[-1] - times[0]:.0f} s: {rates[0] / 1e6:,.0f} MB an hour before compression, ",
            end="",
        )
        print(f"against {rates[1] / 1e6:,.0f} MB: {rates[0] / rates[1]:.3f}", flush=True)

        baseline.kill()
        time.sleep(0.9 * min(np.diff(times)))
        worker.kill()
        killed, snapshot_at = time.time(), ours.snapshots[-1]

        def caught_up():
            delay = scrape(port).value("ctd_watermark_delay_seconds")
            return delay and time.time() - delay > killed

        standby.wait_for(caught_up, "the takeover")
        print(f"killed {killed - snapshot_at:.0f} s after a snapshot; ", end="")
        print(f"the standby had judged the step of the kill {time.time() - killed:.1f} s later")


if __name__ == "__main__":
    main()
