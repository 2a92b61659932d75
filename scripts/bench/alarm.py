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
from dataclasses import replace

import numpy as np

from ctd_worker.flows.exporters import identify
from ctd_worker.flows.records import Flows
from scripts.bench.live import PARTITIONS, Collector, surroundings, watching
from tests.support.metrics import scrape
from tests.support.rig import Rig
from tests.support.system import free_port
from tests.support.topics import create_topic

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


def flow_cache(seconds, rng):
    """An IPFIX exporter's downloads, by `received`. It sends every 10 s what has rested for 0 or 15 s."""
    count, (key, name) = seconds * CALM_RECORDS // 4, identify("192.0.2.2")
    servers, clients = 0xC612_0000 + rng.zipf(1.5, count) % 3000, 0x0A00_0000 + rng.integers(0, 20_000, count)
    flows = samples(
        rng.uniform(0, seconds, count), servers, clients, 1480, (443, 32_768 + clients % 20_000), 16
    )
    flows = replace(
        flows,
        duration=rng.uniform(0, 4, count) * (rng.random(count) < 0.2),
        received=np.ceil((flows.ts + rng.choice([0, 15], count)) / 10) * 10,
        exporter=np.full(count, key, np.uint32),
        exporter_names={key: name},
    )
    return flows.take(np.argsort(flows.received))


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--attacks", type=int, default=12)
    parser.add_argument("--flush", type=float, default=1, help="seconds between the collector's flushes")
    parser.add_argument("--sparse", action="store_true", help="one partition gets a record every 3 s")
    parser.add_argument("--ipfix", choices=("shared", "apart"), help="add IPFIX, on this topic or another")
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
        inputs = [rig.input, *([create_topic(servers, PARTITIONS)] if options.ipfix == "apart" else [])]
        worker = rig.start("--metrics-port", port, *flags, inputs=inputs)
        worker.wait_for_log("active for shard")
        shift = time.time() - HISTORY
        collector = Collector(servers, rig.input, flows, shift, options.flush, options.sparse)
        if options.ipfix:
            cached = flow_cache(round(flows.ts[-1]), np.random.default_rng(1))
            # On shared partitions it begins late, since its history would have to be sent amid the other's.
            cached = cached.take(cached.received > (HISTORY + 5 if options.ipfix == "shared" else 0))
            collector.beside = Collector(servers, inputs[-1], cached, shift, options.flush)
            collector.beside.send_due()
        with watching(servers, rig.output, note):
            # The history's steps are committed minutes after their ends, and must not count as delay.
            lead_in_ends = time.time() + LEAD_IN
            collector.run(until=lambda: time.time() > lead_in_ends)
            before = scrape(port)
            collector.run(until=lambda: announced.keys() >= first_records.keys())
        metrics = scrape(port)

    if missed := first_records.keys() - announced.keys():
        sys.exit(f"no start for {sorted(missed)}; announced were {sorted(announced)}")
    delays = [
        announced[victim] - next(at for sent, at in collector.flushes if sent > index)
        for victim, index in first_records.items()
    ]
    print("seconds:", *(f"{delay:.1f}" for delay in delays))
    print(
        f"median of {len(delays)}: {statistics.median(delays):.1f} s ({min(delays):.1f} to {max(delays):.1f})"
    )
    names = "ctd_event_delay_seconds_sum", "ctd_event_delay_seconds_count"
    seconds, count = (metrics.value(name) - before.value(name) for name in names)
    print(f"from a step's end to its events' commit: {seconds / count:.1f} s on average")
    late, carried = (
        metrics.value("ctd_records_total", outcome="late"),
        metrics.value("ctd_carried_records_total"),
    )
    sent = collector.sent + (collector.beside.sent if collector.beside else 0)
    print(f"of {sent:,} records, {late:.0f} were late and {carried:.0f} carried")
    if others := announced.keys() - first_records.keys():
        sys.exit(f"false alarms for {sorted(others)}")


if __name__ == "__main__":
    main()
