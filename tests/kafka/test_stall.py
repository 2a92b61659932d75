"""A stall on a real broker. The worker runs in this process, so that its patience can be cut short."""

import threading
from contextlib import contextmanager

from confluent_kafka import Producer

from ctd_worker.config.load import load_config
from ctd_worker.kafka.roles import stall
from ctd_worker.kafka.worker import run_worker
from ctd_worker.metrics import Metrics
from tests.support.metrics import http_get
from tests.support.rig import seconds
from tests.support.system import free_port, wait_for


@contextmanager
def impatient_worker(rig, monkeypatch, role):
    """Yields a function that asks /readyz."""
    monkeypatch.setattr(stall, "_MARGIN_SECONDS", 0)
    port, stop = free_port(), threading.Event()
    names = {"bootstrap_servers": rig.cluster, "input_topic": rig.input, "output_topic": rig.output}
    flags = {"group": rig.group, "from_beginning": True, "metrics_port": port, "role": role}
    config = load_config(names | flags | dict.fromkeys(("step", "lateness", "idle_timeout"), "1s"), {})
    worker = threading.Thread(target=run_worker, args=(config, Metrics(), stop))
    worker.start()
    try:
        yield lambda: http_get(port, "/readyz")[1]
    finally:
        stop.set()
        worker.join()


def test_a_detector_without_bucket_workers_says_so_while_the_input_grows(rig, monkeypatch):
    with impatient_worker(rig, monkeypatch, "detect") as readiness:
        wait_for(lambda: rig.feed(seconds(0, 3)) or "bucket workers are running" in readiness(), "the stall")


def test_a_partition_that_holds_steps_up_is_named_until_it_moves(rig, monkeypatch):
    collector = Producer({"bootstrap.servers": rig.cluster, "transactional.id": f"{rig.group}-collector"})
    collector.init_transactions(30)
    collector.begin_transaction()
    collector.produce(rig.input, b"never committed", partition=1)
    collector.flush(30)
    rig.feed(seconds(0, 30), partition=0)
    with impatient_worker(rig, monkeypatch, "all") as readiness:
        wait_for(lambda: f"they wait for {rig.input}[1]." in readiness(), "the stall")
        collector.abort_transaction(30)
        wait_for(lambda: readiness() == "ok\n", "steps to close")
