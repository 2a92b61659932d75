#!/usr/bin/env python3
"""Records per CPU second of the worker on real Kafka, against a bare consume loop and Quix Streams.

Run it from the project's root, on a quiet machine: python -m scripts.bench.throughput
CPU time is the whole process's, start-up and librdkafka's threads included, and the broker's left out.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from confluent_kafka import Producer

from scripts.bench import carrier
from tests.support.brokers import LocalBroker
from tests.support.goflow2 import goflow2_json, goflow2_protobuf
from tests.support.processes import CTD_WORKER, clean_environment
from tests.support.topics import create_topic, read_json, unique_name

HERE = Path(__file__).parent
PARTITIONS = 6
ENCODERS = {"native JSON": json.dumps, "goflow2 JSON": goflow2_json, "goflow2 protobuf": goflow2_protobuf}


def fill(servers, encode, count, keyed=False):
    """A new topic of `count` uncompressed records, round-robin or keyed by destination."""
    topic = create_topic(servers, PARTITIONS)
    producer = Producer({"bootstrap.servers": servers, "linger.ms": 100, "enable.idempotence": True})
    for index, record in enumerate(carrier.records(count)):
        where = {"key": record["dst"]} if keyed else {"partition": index % PARTITIONS}
        producer.produce(topic, encode(record), **where)
        if index % 50_000 == 0:
            producer.flush()
    producer.flush()
    return topic


def measure(*command):
    """CPU seconds and peak resident bytes of a command, and its standard error."""
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(list(map(str, command)), stderr=log, env=clean_environment())
        _, status, usage = os.wait4(child.pid, 0)
        log.seek(0)
        said = log.read()
    if status:
        sys.exit(f"{command} failed:\n{said}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024, said


def run_worker(servers, topic, count, roles):
    """Measure each role in turn, and check that every record was used and the flood found."""
    group = unique_name("bench")
    flags = [
        "--bootstrap-servers",
        servers,
        "--input-topic",
        topic,
        "--output-topic",
        group,
        "--group",
        group,
    ]
    flags += ["--from-beginning", "--until-end", "--metrics-port", 0]
    results = {role: measure(CTD_WORKER, "run", *flags, "--role", role) for role in roles}
    if f"records: {count} accepted\n" not in results[roles[-1]][2]:
        sys.exit(f"records were lost:\n{results[roles[-1]][2]}")
    if carrier.VICTIM not in {event["victim"] for event in read_json(servers, group)}:
        sys.exit("the flood was not reported")
    return results


def compare(servers, name, options):
    """Print a row for each program on one format. Rounds interleave them, so that drift hits all alike."""
    count, native = options.records, name == "native JSON"
    topic = fill(servers, ENCODERS[name], count)
    keyed = fill(servers, json.dumps, options.quix_records, keyed=True) if native and options.quix else None
    rates, peaks = defaultdict(list), defaultdict(list)

    def note(program, records, result):
        rates[program].append(records / result[0])
        peaks[program].append(result[1])

    for _ in range(options.rounds):
        note("bare loop", count, measure(sys.executable, HERE / "bare_loop.py", servers, topic, count))
        for roles in [["all"], ["bucket", "detect"]][: 1 + (native and not options.one_process)]:
            for role, result in run_worker(servers, topic, count, roles).items():
                note(f"`--role {role}`", count, result)
        if keyed:
            result = measure(options.quix, HERE / "quix_window.py", servers, keyed, options.quix_records)
            note("Quix Streams", options.quix_records, result)
    for program, values in rates.items():
        ratio = statistics.median(ours / bare for ours, bare in zip(values, rates["bare loop"], strict=True))
        row = f"{statistics.median(values):,.0f} | {ratio:.3g} | {max(peaks[program]) / 1e6:.0f} MB"
        print(f"| {name} | {program} | {row} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=3_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--format", choices=ENCODERS, action="append", help="default: all")
    parser.add_argument("--one-process", action="store_true", help="leave out --role bucket and detect")
    parser.add_argument("--quix", metavar="PYTHON", help="the python of an environment that has quixstreams")
    parser.add_argument("--quix-records", type=int, default=200_000)
    options = parser.parse_args()
    if options.records < 1_600_000:
        parser.error("with under 1,600,000 records the flood begins within the warm-up")
    print(
        "| Input | Program | Records per CPU second | Of the bare loop | Peak memory |\n|---|---|---|---|---|"
    )
    for name in options.format or ENCODERS:
        with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder)) as broker:
            compare(broker.address, name, options)


if __name__ == "__main__":
    main()
