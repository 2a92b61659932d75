#!/usr/bin/env python3
"""Records per CPU second of the worker on a backlog of real traffic, beside a loop that only consumes.

Run it from the project's root, on a quiet machine: python -m scripts.bench.backlog FILE [FLAGS OF THE WORKER]
FILE is anything that `replay` reads, sorted by time. It goes to Kafka as native JSON.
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

from scripts.bench.live import PARTITIONS, surroundings
from tests.support.processes import CTD_WORKER, clean_environment
from tests.support.topics import create_topic, unique_name

HERE = Path(__file__).parent


def native_records(path, limit):
    """The file's first records as lines of JSON. Another process reads it, so that this one stays small."""
    command = [CTD_WORKER, "inspect", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=clean_environment()) as reader:
        yield from (line.rstrip() for _, line in zip(range(limit), reader.stdout, strict=False))
        reader.kill()


def fill(servers, records, keyed=False):
    """A new topic of uncompressed records, round-robin or keyed by destination; and their count."""
    topic, count = create_topic(servers, PARTITIONS), 0
    producer = Producer({"bootstrap.servers": servers, "linger.ms": 100, "enable.idempotence": True})
    for count, record in enumerate(records, 1):
        where = {"key": json.loads(record)["dst"]} if keyed else {"partition": count % PARTITIONS}
        producer.produce(topic, record, **where)
        if count % 50_000 == 0:
            producer.flush()
    producer.flush()
    if not count:
        sys.exit("the file gave no records")
    return topic, count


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


def run_worker(servers, topic, count, roles, flags):
    """Measure each role in turn, and check that every record was used."""
    group = unique_name("bench")
    flags = ["--bootstrap-servers", servers, "--input-topic", topic, "--output-topic", group, *flags]
    flags += ["--group", group, "--from-beginning", "--until-end", "--metrics-port", 0]
    results = {role: measure(CTD_WORKER, "run", *flags, "--role", role) for role in roles}
    if f"records: {count} accepted\n" not in results[roles[-1]][2]:
        sys.exit(f"records were lost:\n{results[roles[-1]][2]}")
    return results


def compare(servers, options, flags):
    """Print a row for each program. Rounds interleave them, so that drift hits all alike."""
    topic, count = fill(servers, native_records(options.file, options.records))
    if options.quix:
        keyed, quix_count = fill(servers, native_records(options.file, options.quix_records), keyed=True)
    rates, peaks = defaultdict(list), defaultdict(list)

    def note(program, records, result):
        rates[program].append(records / result[0])
        peaks[program].append(result[1])

    for _ in range(options.rounds):
        note("bare loop", count, measure(sys.executable, HERE / "bare_loop.py", servers, topic, count))
        for roles in [["all"], ["bucket", "detect"]][: 1 + options.roles]:
            for role, result in run_worker(servers, topic, count, roles, flags).items():
                note(f"`--role {role}`", count, result)
        if options.quix:
            result = measure(options.quix, HERE / "quix_window.py", servers, keyed, quix_count)
            note("Quix Streams", quix_count, result)
    print("| Program | Records per CPU second | Of the bare loop's speed | Peak memory |\n|---|---|---|---|")
    for program, values in rates.items():
        ratio = statistics.median(ours / bare for ours, bare in zip(values, rates["bare loop"], strict=True))
        row = f"{statistics.median(values):,.0f} | {ratio:.2g} | {max(peaks[program]) / 1e6:.0f} MB"
        print(f"| {program} | {row} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("file", type=Path)
    parser.add_argument("--records", type=int, default=sys.maxsize, help="use only the first so many")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--roles", action="store_true", help="also time --role bucket and --role detect")
    parser.add_argument("--quix", metavar="PYTHON", help="the python of an environment that has quixstreams")
    parser.add_argument("--quix-records", type=int, default=200_000)
    parser.add_argument("--bootstrap-servers", help="default: a new local broker")
    options, flags = parser.parse_known_args()
    with surroundings(options.bootstrap_servers) as (servers, _):
        compare(servers, options, flags)


if __name__ == "__main__":
    main()
