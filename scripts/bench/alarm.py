#!/usr/bin/env python3
"""Seconds from a large flood's first record on the input topic to its `start` event on the output topic.

Run it from the project's root, on a quiet machine: python -m scripts.bench.alarm [FLAGS OF THE WORKER]
The traffic is constructed: sFlow at 1:4,096, sent in real time after five minutes of history.
"""

import argparse
import ipaddress
import json
import statistics
import sys
import time

import numpy as np

from ctd_worker.flows.records import Flows
from scripts.bench.live import PARTITIONS, Collector, surroundings, watching
from tests.support.metrics import scrape
from tests.support.rig import Rig
from tests.support.system import free_port

SAMPLING = 4096
CALM_RECORDS, FLOOD_RECORDS = 650, 500
"""Per second. A flood is of 2 million packets/s."""
HISTORY, LEAD_IN, SPACING, FLOOD_SECONDS, AFTERMATH = 300, 15, 10, 35, 30
MAPPED = 0xFFFF << 32


def samples(ts, src, dst, size, ports, flags):
    """One sampled TCP packet at each time."""
    count = len(ts)

    def column(values, kind):
        return np.broadcast_to(values, count).astype(kind)

    src, dst = (np.column_stack([np.zeros(count, "u8"), column(MAPPED + end, "u8")]) for end in (src, dst))
    rate, sport, dport = column(SAMPLING, float), *(column(port, "u2") for port in ports)
    proto, flags = column(6, "u1"), column(flags, "u1")
    return Flows(ts, 0 * ts, src, dst, rate, rate * size, rate, proto, sport, dport, flags, np.arange(count))


def traffic(attacks, rng):
    """Downloads and SYN floods, sorted, from time 0; and the index of each victim's first flood record."""
    seconds = HISTORY + LEAD_IN + attacks * SPACING + AFTERMATH
    count = seconds * CALM_RECORDS
    servers, clients = 0xC612_0000 + rng.zipf(1.5, count) % 3000, 0x0A00_0000 + rng.integers(0, 20_000, count)
    ports = 443, 32_768 + clients % 20_000
    parts = [samples(rng.uniform(0, seconds, count), servers, clients, 1480, ports, 16)]
    began = {}
    for number in range(attacks):
        count, victim = FLOOD_SECONDS * FLOOD_RECORDS, 0x0A01_0001 + (number << 16)
        # Evenly over the spacing, so that no result rests on where in a step or a flush the floods begin.
        start = HISTORY + LEAD_IN + (number + number * 0.618034 % 1) * SPACING
        ts, spoofed = start + rng.uniform(0, FLOOD_SECONDS, count), rng.integers(11 << 24, 100 << 24, count)
        parts.append(samples(ts, spoofed, victim, 60, (rng.integers(1024, 65_536, count), 80), 2))
        began[str(ipaddress.ip_address(victim))] = ts.min()
    flows = Flows.concatenate(parts)
    flows = flows.take(np.argsort(flows.ts))
    flows = flows.take(flows.ts < seconds)
    return flows, {victim: int(flows.ts.searchsorted(at)) for victim, at in began.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--attacks", type=int, default=12)
    parser.add_argument("--flush", type=float, default=1, help="seconds between the collector's flushes")
    parser.add_argument("--sparse", action="store_true", help="one partition gets a record every 3 s")
    parser.add_argument("--bootstrap-servers", help="default: a new local broker")
    options, flags = parser.parse_known_args()
    flows, first_records = traffic(options.attacks, np.random.default_rng(0))
    announced = {}

    def note(message, at):
        event = json.loads(message.value())
        if event["event"] == "start":
            announced.setdefault(event["victim"].removesuffix("/32"), at)

    with surroundings(options.bootstrap_servers) as (servers, start):
        rig, port = Rig(servers, start, PARTITIONS), free_port()
        worker = rig.start("--metrics-port", port, *flags)
        worker.wait_for_log("active for shard")
        collector = Collector(servers, rig.input, flows, time.time() - HISTORY, options.flush, options.sparse)
        with watching(servers, rig.output, note):
            # The history's steps are committed minutes after their ends, and must not count as delay.
            lead_in_ends = time.time() + LEAD_IN
            collector.run(until=lambda: time.time() > lead_in_ends)
            before = scrape(port)
            collector.run(until=lambda: announced.keys() >= first_records.keys())
        metrics = scrape(port)

    if missed := first_records.keys() - announced.keys():
        sys.exit(f"no start for {sorted(missed)}; announced were {sorted(announced)}")
    delays = sorted(
        announced[victim] - next(at for sent, at in collector.flushes if sent > index)
        for victim, index in first_records.items()
    )
    print(f"median of {len(delays)}: {statistics.median(delays):.1f} s ({delays[0]:.1f} to {delays[-1]:.1f})")
    names = "ctd_event_delay_seconds_sum", "ctd_event_delay_seconds_count"
    seconds, count = (metrics.value(name) - before.value(name) for name in names)
    print(f"from a step's end to its events' commit: {seconds / count:.1f} s on average")
    late, carried = (
        metrics.value("ctd_records_total", outcome="late"),
        metrics.value("ctd_carried_records_total"),
    )
    print(f"of {collector.sent:,} records, {late:.0f} were late and {carried:.0f} carried")


if __name__ == "__main__":
    main()
