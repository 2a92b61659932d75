"""Seconds without detection when one broker of three is killed or frozen, on Kafka's own timeouts.

Run it from the project's root: python -m scripts.bench.failover
"""

import argparse
import itertools
import json
import tempfile
import threading
import time
from pathlib import Path

from confluent_kafka import ElectionType, Producer
from confluent_kafka.admin import AdminClient

from tests.support.brokers import LocalBroker
from tests.support.processes import CTD_WORKER, Process
from tests.support.rig import Rig, Watched
from tests.support.system import free_port
from tests.support.topics import client_settings

STOCK = ("--set", "broker.heartbeat.interval.ms=2000", "--set", "group.initial.rebalance.delay.ms=3000")
SETTLED_SECONDS = 8
WATCHED_SECONDS = 15


def feed(rig, stop):
    settings = {"enable.idempotence": True, "request.timeout.ms": 5000, "log_level": 0}
    producer = Producer(client_settings(rig.cluster) | settings)
    for number in itertools.count():
        record = {"ts": time.time(), "src": "198.51.100.1", "dst": "192.0.2.1"}
        producer.produce(rig.input, json.dumps(record), partition=number % 3)
        producer.poll(0)
        if stop.wait(0.02):
            return


def time_to_recover(worker):
    """Seconds until newly closed steps are committed steadily again. A short respite does not count."""
    began = stored_at = troubled_at = time.monotonic()
    stored = closed = commits = 0.0
    while (now := time.monotonic()) < max(began + WATCHED_SECONDS, troubled_at + SETTLED_SECONDS):
        assert worker.running, worker.log
        before, commits = commits, worker.value("ctd_commits_total", outcome="committed")
        if commits > before and closed > stored + 0.5:
            stored, stored_at = closed, now
        closed = worker.closed_until()
        troubled_at = now if now - stored_at > 3 else troubled_at
        time.sleep(0.1)
    return troubled_at - began


def restore_leaders(address):
    """Kafka itself does so only every five minutes, and the next fault must find its broker at work."""
    admin = AdminClient(client_settings(address))
    admin.elect_leaders(ElectionType.PREFERRED).result(60)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1, help="times that each broker meets each fault")
    parser.add_argument("--fault", choices=["kill", "freeze"], action="append")
    parser.add_argument("--log", action="store_true", help="print the worker's log at the end")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalBroker(Path(folder, "kafka"), "--brokers", "3", *STOCK) as cluster,
    ):
        cluster.heal()
        rig = Rig(
            cluster.address,
            lambda *words, env: Process([CTD_WORKER, *words], Path(folder, "worker"), env),
            replicas=[[1, 2, 3], [2, 3, 1], [3, 1, 2]],
        )
        port, stop = free_port(), threading.Event()
        worker = Watched(
            rig.start("--step", "1s", "--commit-interval", "200ms", "--metrics-port", port), port
        )
        threading.Thread(target=feed, args=(rig, stop), daemon=True).start()
        try:
            faults = options.fault or ["kill", "freeze"]
            for _, fault, broker in itertools.product(range(options.rounds), faults, (1, 2, 3)):
                worker.wait_for(lambda: time.time() - worker.closed_until() < 15, "steps to close")
                worker.wait_until_ready()
                getattr(cluster, fault)(broker)
                at, gap = time.strftime("%T"), time_to_recover(worker)
                print(
                    f"{at} {fault} broker {broker}: {gap:.0f} s to recover; {worker.threads} threads",
                    flush=True,
                )
                cluster.heal()
                restore_leaders(cluster.address)
        finally:
            stop.set()
            worker.kill()
            if options.log:
                print(worker.log)


if __name__ == "__main__":
    main()
