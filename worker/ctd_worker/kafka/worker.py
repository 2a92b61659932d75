"""The worker's life: start, the loop, recovery from failures, and a clean end."""

import gc
import threading
from contextlib import closing

from confluent_kafka import KafkaException

from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.health import Health, serving
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.failures import describe, raise_if_lasting
from ctd_worker.kafka.cluster.probe import Probe, offsets_at
from ctd_worker.kafka.cluster.topics import partitions_of, prepare_topics
from ctd_worker.kafka.roles.bucket import BucketRole
from ctd_worker.kafka.roles.context import Context, Role
from ctd_worker.kafka.roles.model import ModelRole
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics

_RETRY_SECONDS = 1.0


def run_worker(config: Config, metrics: Metrics, stop: threading.Event) -> None:
    """Work until `stop` is set or, with `until_end`, the input ends. Raises UserError if it cannot go on."""
    settings, monitoring, health = config.kafka, config.monitoring, Health()
    context = _prepare(config, metrics)
    topics = [settings.input_topic] + [settings.slab_topic] * (settings.role == "detect")
    with (
        serving(monitoring.metrics_host, monitoring.metrics_port, metrics.registry, health),
        Probe(context.admin, topics) as probe,
    ):
        health.broker_up = lambda: probe.up
        metrics.broker_up.set_function(lambda: probe.up)
        metrics.loop_age.set_function(health.loop_age)
        log.info("reading %s in group %s, role %s", settings.input_topic, settings.group, settings.role)
        while not stop.is_set():
            health.turn()
            try:
                if probe.up:
                    _work(context, probe, health, stop)
                    break
            except KafkaException as error:
                raise_if_lasting(error)
                log.warning("starting again from the last commit, after: %s", describe(error))
            # A role and its clients refer to each other, and their threads last until they are freed.
            gc.collect()
            stop.wait(_RETRY_SECONDS)
    counts = ", ".join(f"{count} {outcome}" for outcome, count in metrics.record_counts().items() if count)
    log.info("stopped%s", counts and f"; records: {counts}")


def _prepare(config: Config, metrics: Metrics) -> Context:
    clients, topic = Clients(config.kafka), config.kafka.input_topic
    admin = clients.connect()
    try:
        shards = prepare_topics(clients, admin, config.kafka)
        ends = offsets_at(admin, topic, partitions_of(admin, topic), end=True)
    except KafkaException as error:
        raise_if_lasting(error)
        raise UserError(f"Kafka failed while the worker was starting: {describe(error)}") from None
    return Context(config, clients, admin, metrics, shards, ends)


def _work(context: Context, probe: Probe, health: Health, stop: threading.Event) -> None:
    role: Role = BucketRole(context) if context.config.kafka.role == "bucket" else ModelRole(context)
    with closing(role):
        while not stop.is_set():
            health.turn()
            if role.turn(probe.take(), broker_up=probe.up):
                return
        if probe.up:
            role.commit()
