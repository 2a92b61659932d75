#!/usr/bin/env python3
"""Time the model (slabs, CTD-D and detection) on constructed traffic, and print a Markdown table.

Times are CPU seconds. Each benchmark runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ctd_worker.cli.tuning import tune_process
from ctd_worker.ctd import DynamicCTD
from ctd_worker.detect.factory import make_detector
from ctd_worker.detect.policy import Policy
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.flows.addresses import IPV4_MAPPED
from ctd_worker.flows.records import Flows
from ctd_worker.kafka.state.codec import decode_state, encode_state
from ctd_worker.steps.slab import merge, split_steps

SETTINGS = DetectorSettings()
POLICY = Policy(SETTINGS)
FIRST_STEP = 340_000_000
PROTECTED = 10 << 24
VICTIM = PROTECTED + 77


def flows(step, sources, destinations, rng):
    """Web requests between these IPv4 addresses. One in ten is a flow of up to a minute."""
    count = len(sources)

    def addresses(numbers):
        return np.column_stack([np.zeros(count, np.uint64), (numbers + IPV4_MAPPED).astype(np.uint64)])

    packets = rng.integers(1, 20, count).astype(float)
    return Flows(
        ts=(FIRST_STEP + step + rng.uniform(0, 0.99, count)) * SETTINGS.step,
        duration=rng.uniform(0, 60, count) * (rng.random(count) < 0.1),
        src=addresses(sources),
        dst=addresses(destinations),
        packets=packets,
        bytes=packets * 400,
        sampling_rate=np.ones(count),
        proto=np.full(count, 6, np.uint8),
        sport=rng.integers(1024, 65536, count).astype(np.uint16),
        dport=np.full(count, 443, np.uint16),
        tcp_flags=np.full(count, 0x1B, np.uint8),
        origin=np.arange(count),
    )


def network(step, rng, records, sources=1_000_000, destinations=50_000):
    """Destinations by Zipf's law, each with clients of its own, half of which follow Zipf's law too."""
    ranks = (destinations ** rng.random(records)).astype(np.int64)
    clients = np.where(
        rng.random(records) < 0.5, sources ** rng.random(records), sources * rng.random(records)
    )
    addresses = (clients.astype(np.int64) + ranks * 1009) % sources * 2_654_435_761 % 2**31 + 2**28
    return flows(step, addresses, PROTECTED + ranks * 7919 % 2**19, rng)


def timed(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - began


def bucket(batches):
    """One step's slab, merged as the worker does it: whenever the limit of new rows is waiting."""
    parts = []
    for batch in batches:
        parts += split_steps(batch, SETTINGS.step)
        if sum(map(len, parts[1:])) > SETTINGS.max_pairs:
            parts = [merge(parts, SETTINGS.max_pairs)]
    return merge(parts, SETTINGS.max_pairs)


def in_batches(records, size=10_000):
    return [records.take(slice(start, start + size)) for start in range(0, len(records), size)]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def full_basis(scale):
    rng, detector = np.random.default_rng(0), make_detector(SETTINGS)
    bucketing, updates, sizes, records = [], [], [], 104_000
    for step in range(40 + max(round(300 * scale), 5)):
        slab, seconds = timed(bucket, in_batches(network(step, rng, records)))
        bucketing.append(seconds)
        updates.append(timed(detector.update, slab, POLICY)[1])
        sizes.append(len(slab))
    p50, p99 = np.percentile(updates[40:], [50, 99])
    status = detector.status()
    return [
        (
            f"Update and detection, {statistics.median(sizes):,.0f} non-zeros,"
            f" R at {status.fibers} fibers and {status.views['who'].nonzeros['R']:,} non-zeros",
            f"median {p50 * 1e3:.0f} ms, p99 {p99 * 1e3:.0f} ms: {p99 / SETTINGS.step:.1%} of a step",
        ),
        ("Building that slab", f"{statistics.median(bucketing) / records * 1e6:.2f} µs a record"),
    ]


def quiet_host(scale):
    rng, detector, steps = np.random.default_rng(0), make_detector(SETTINGS), max(round(5000 * scale), 5)
    clients = (rng.integers(2**28, 2**28 + 40, 4) for _ in range(steps))
    slabs = [bucket([flows(step, each, np.full(4, VICTIM), rng)]) for step, each in enumerate(clients)]
    seconds = timed(lambda: [detector.update(slab, POLICY) for slab in slabs])[1]
    return [("Update and detection, four records a step", f"mean {seconds / steps * 1e3:.2f} ms")]


def spoofed_flood(scale):
    rng, detector = np.random.default_rng(0), make_detector(SETTINGS)
    steps, seconds, snapshots, events = max(round(100 * scale), 2), [], [], []
    for step in range(15 + steps):
        batches = in_batches(network(step, rng, 10_000))
        if step >= 15:
            batches += in_batches(flows(step, rng.integers(2**24, 2**32, 10**6), np.full(10**6, VICTIM), rng))
        news, spent = timed(lambda batches=batches: detector.update(bucket(batches), POLICY))
        events += news
        seconds.append(spent)
        snapshots.append(len(encode_state(detector.to_state())) / 2**20)
    middle, worst = statistics.median(seconds[15:]), max(seconds[15:])
    starts = sum(event.event == "start" for event in events)
    return [
        (
            f"A million spoofed sources a step for {steps} steps, slab included",
            f"median {middle:.2f} s, worst {worst:.2f} s: {worst / SETTINGS.step:.0%} of a step;"
            f" peak memory {peak_megabytes():.0f} MB; {starts} incident",
        ),
        (
            "The detector's snapshot in that flood",
            f"{snapshots[15 + steps // 2]:.1f} MB halfway, {max(snapshots):.1f} MB at most",
        ),
    ]


def sweep(scale):
    """A reflection on each of 2,000 hosts that lie too far apart to be a carpet, sampled 1:1,000."""
    rng, detector, count = np.random.default_rng(0), make_detector(SETTINGS), 2000
    seconds = []
    for step in range(15 + max(round(40 * scale), 2)):
        batches = [network(step, rng, 10_000)]
        if step >= 15:
            victims = 20 << 24 | rng.integers(0, max(round(count * min(scale, 1)), 1), 100 * count) << 15
            web = flows(step, 2**28 + rng.integers(0, 20_000, len(victims)) * 7919, victims, rng)
            changes = {"packets": 1000, "sampling_rate": 1000, "bytes": 468_000, "size": 468, "duration": 0}
            changes |= {"proto": 17, "sport": 123, "tcp_flags": 0, "averaged": False, "has_flags": False}
            batches.append(replace(web, **{k: np.full_like(getattr(web, k), v) for k, v in changes.items()}))
        seconds.append(timed(detector.update, bucket(batches), POLICY)[1])
    later, snapshot = seconds[16:], len(encode_state(detector.to_state())) / 2**20
    return [
        (
            f"A step with {len(detector.status().incidents):,} open incidents",
            f"median {statistics.median(later):.2f} s, worst {max(later):.2f} s:"
            f" {max(later) / SETTINGS.step:.0%} of a step; the snapshot has {snapshot:.0f} MB",
        ),
        ("The step in which all of them begin", f"{seconds[15]:.1f} s"),
    ]


def many_hosts(scale):
    """Half a million hosts, in ten steps of each hour, so that the week's memory fills."""
    rng, detector, hosts = np.random.default_rng(0), make_detector(SETTINGS), 500_000
    steps = [720 * hour + step for hour in range(max(round(8 * scale), 1)) for step in range(10)]
    for step in steps + list(range(steps[-1] + 1, steps[-1] + 1 + round(47 * scale))):
        records = flows(
            step, rng.integers(2**28, 2**31, 100_000), PROTECTED + rng.integers(0, hosts, 100_000), rng
        )
        busy = replace(
            records, packets=records.packets * 100, bytes=records.bytes * 100, duration=0 * records.ts
        )
        detector.update(bucket([busy]), POLICY)
    state = detector.to_state()
    whole, week = encode_state(state), len(encode_state(state.week))
    restoring = timed(lambda: make_detector(SETTINGS, decode_state(whole)))[1]
    return [
        (
            f"{hosts:,} hosts, with {len(state.week.hours.keys):,} entries in the week",
            f"the week is {week / 2**20:.1f} MB of a snapshot of {len(whole) / 2**20:.1f} MB, restored in"
            f" {restoring:.2f} s; peak memory {peak_megabytes():.0f} MB",
        )
    ]


def tenfold(scale):
    def step_seconds(**shape):
        rng, detector = np.random.default_rng(0), make_detector(SETTINGS)
        steps = (in_batches(network(step, rng, **shape)) for step in range(20 + max(round(20 * scale), 1)))
        seconds = [
            timed(lambda batches=batches: detector.update(bucket(batches), POLICY))[1] for batches in steps
        ]
        return statistics.median(seconds[20:])

    base = {"records": 20_000, "sources": 100_000, "destinations": 5000}
    seconds = step_seconds(**base)
    return [
        (
            f"Ten times the {name} (from {size:,})",
            f"{step_seconds(**base | {name: 10 * size}) / seconds:.1f}× the time",
        )
        for name, size in base.items()
    ]


def endless(scale):
    """Servers come and go, each with a crowd of its own, among hosts that are seen once."""
    rng, detector = np.random.default_rng(0), make_detector(SETTINGS)
    tenth, rows, drift = max(round(10_000 * scale), 20), [], 0.0
    for part in range(10):
        seconds, reference = [], []
        for step in range(part * tenth, (part + 1) * tenth):
            servers = np.repeat(step // 40 + np.arange(3), 19 + (step // 5 % 8))
            crowds = 2**28 + servers * 50 + rng.integers(0, 100, len(servers))
            strays = np.repeat(rng.integers(2**29, 2**30, 30), 2)
            sources = np.concatenate([crowds, rng.integers(2**30, 2**32, len(strays))])
            records = flows(step, sources, np.concatenate([PROTECTED + servers * 256, strays]), rng)
            slab, building = timed(bucket, [records])
            reference.append(building)
            seconds.append(timed(detector.update, slab, POLICY)[1])
        state = detector.to_state()
        drift = max(drift, inverse_error(DynamicCTD.from_state(state.who.model).basis))
        rows.append((sum(seconds) / tenth, sum(seconds) / sum(reference), peak_megabytes()))
    (early, early_relative, early_memory), (late, late_relative, late_memory) = rows[1], rows[-1]
    label = f"{10 * tenth:,} steps of changing addresses"
    return [
        (
            f"{label}: the last tenth's step time over the second's",
            f"{late / early:.2f} ({late * 1e3:.1f} ms);"
            f" {late_relative / early_relative:.2f} against building the slabs",
        ),
        (f"{label}: peak memory, likewise", f"{late_memory / early_memory:.2f} ({late_memory:.0f} MB)"),
        (
            f"{label}: largest entry of URᵀR − I",
            f"{drift:.0e}, after {detector.status().evictions:,} evictions",
        ),
    ]


def inverse_error(basis):
    columns = basis.columns
    dense = np.zeros((len(basis.rows), len(basis)), np.float64)
    dense[basis.rows.searchsorted(columns.rows), columns.owners] = columns.values
    return float(np.abs(basis.U @ (dense.T @ dense) - np.eye(len(basis))).max(initial=0))


BENCHMARKS = {
    function.__name__: function
    for function in (quiet_host, full_basis, spoofed_flood, sweep, many_hosts, tenfold, endless)
}


def run(name, scale):
    tune_process()
    with threadpool_limits(1):
        return BENCHMARKS[name](scale)


def main():
    parser = argparse.ArgumentParser(prog=Path(__file__).name, description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; default all"
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of steps")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    tune_process()  # The processes below inherit its choice of NumPy's instructions.
    print("| Benchmark | Result |\n|---|---|")
    for name in options.names or BENCHMARKS:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            for label, result in pool.apply(run, (name, options.scale)):
                print(f"| {label} | {result} |", flush=True)


if __name__ == "__main__":
    main()
