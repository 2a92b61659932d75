"""A stall on a real broker. The worker runs in this process, so that its patience can be cut short."""

import threading

from confluent_kafka import Producer

from ctd_worker.config.load import load_config
from ctd_worker.kafka.roles import stall
from ctd_worker.kafka.worker import run_worker
from ctd_worker.metrics import Metrics
from tests.support.metrics import http_get
from tests.support.rig import seconds
from tests.support.system import free_port, wait_for


def test_a_partition_that_holds_steps_up_is_named_until_it_moves(rig, monkeypatch):
    monkeypatch.setattr(stall, "_MARGIN_SECONDS", 0)
    collector = Producer({"bootstrap.servers": rig.cluster, "transactional.id": f"{rig.group}-collector"})
    collector.init_transactions(30)
    collector.begin_transaction()
    collector.produce(rig.input, b"never committed", partition=1)
    collector.flush(30)
    rig.feed(seconds(0, 30), partition=0)

    port, stop = free_port(), threading.Event()
    names = {"bootstrap_servers": rig.cluster, "input_topic": rig.input, "output_topic": rig.output}
    flags = {"group": rig.group, "from_beginning": True, "metrics_port": port}
    config = load_config(names | flags | dict.fromkeys(("step", "lateness", "idle_timeout"), "1s"), {})
    worker = threading.Thread(target=run_worker, args=(config, Metrics(), stop))
    worker.start()
    try:
        wait_for(lambda: f"they wait for {rig.input}[1]." in http_get(port, "/readyz")[1], "the stall")
        collector.abort_transaction(30)
        wait_for(lambda: http_get(port, "/readyz")[0] == 200, "steps to close")
    finally:
        stop.set()
        worker.join()
