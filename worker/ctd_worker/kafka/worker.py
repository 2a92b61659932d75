"""The worker's life: start, the loop, recovery from failures, and a clean end."""

import threading
import time
from contextlib import ExitStack, closing
from functools import partial

from confluent_kafka import OFFSET_END, KafkaException
from confluent_kafka.admin import AdminClient

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.config.model import Config
from ctd_worker.config.reload import Reloader
from ctd_worker.errors import UserError
from ctd_worker.health import Health, serving
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.cluster.failures import (
    InputMovedError,
    describe,
    free_old_clients,
    raise_if_lasting,
)
from ctd_worker.kafka.cluster.groups import GroupGuard
from ctd_worker.kafka.cluster.offsets import offsets_in
from ctd_worker.kafka.cluster.positions import Position
from ctd_worker.kafka.cluster.probe import Probe
from ctd_worker.kafka.cluster.survey import Place, Survey
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.cluster.topics import create_topics, own_topics, prepare_topics
from ctd_worker.kafka.live_settings import LiveSettings
from ctd_worker.kafka.roles.bucket import BucketRole, has_run_before
from ctd_worker.kafka.roles.context import Context, Role
from ctd_worker.kafka.roles.model import ModelRole
from ctd_worker.logs import log
from ctd_worker.metrics import IMPAIRMENTS, Metrics

_RETRY_SECONDS = 1.0
_FIRST_SURVEY_SECONDS = 3 * CALL_TIMEOUT


def run_worker(
    config: Config, metrics: Metrics, stop: threading.Event, reloader: Reloader | None = None
) -> None:
    """Work until `stop` is set or, with `until_end`, the input ends. Raises UserError if it cannot go on."""
    settings, monitoring, health = config.kafka, config.monitoring, Health()
    health.impair("starting", "joining the consumer group", quietly=True)
    with ExitStack() as resources:
        try:
            context = _prepare(config, reloader, metrics, health, resources)
        except KafkaException as error:
            raise_if_lasting(error)
            raise UserError(f"Kafka failed while the worker was starting: {describe(error)}") from None
        _export(context)
        resources.enter_context(
            serving(monitoring.metrics_host, monitoring.metrics_port, metrics.registry, health)
        )
        log.info("reading %s in group %s, role %s", settings.input_topic, settings.group, settings.role)
        _persevere(context, stop)
    counts = ", ".join(f"{count} {outcome}" for outcome, count in metrics.record_counts().items() if count)
    log.info("stopped%s", counts and f"; records: {counts}")


def _check_outbound(config: Config, shards: int) -> None:
    if config.detector.outbound and shards > 1:
        raise UserError(
            f"--outbound needs one shard, not {shards}: shards divide the traffic by destination, so none "
            "sees all that a host sends. Give it a worker with a --group of its own"
        )


def _prepare(
    config: Config, reloader: Reloader | None, metrics: Metrics, health: Health, resources: ExitStack
) -> Context:
    settings = config.kafka
    clients = Clients(settings)
    admin = clients.connect()
    _check_outbound(config, settings.shards or 1)
    shards = prepare_topics(clients, admin, settings)
    _check_outbound(config, shards)
    live = resources.enter_context(LiveSettings(config, reloader, metrics))
    read = [*settings.input_topics, *[settings.slab_topic] * (settings.role == "detect")]
    own = [topic.name for topic in own_topics(settings, shards)]
    probe = resources.enter_context(Probe(admin, read, own, health))
    survey = _first_survey(probe, {*read, *own})
    ends = _input_ends(admin, settings, survey)

    is_bucket = settings.role == "bucket"
    shared_out = settings.input_topics if is_bucket else [settings.state_topic]
    guard = GroupGuard(None if probe.embedded else admin, settings.model_group, shared_out, health)
    skips = not (settings.from_beginning or (is_bucket and has_run_before(clients, admin, settings, survey)))
    return Context(config, live, clients, admin, metrics, health, probe, guard, shards, ends, skips)


def _first_survey(probe: Probe, topics: set[str]) -> Survey:
    deadline = time.monotonic() + _FIRST_SURVEY_SECONDS
    while not ((survey := probe.latest).settled and survey.ids.keys() == topics):
        if time.monotonic() > deadline:
            raise KafkaException(f"no answer about the topics {', '.join(sorted(topics))}")
        time.sleep(0.01)
    return survey


def _input_ends(admin: AdminClient, settings: KafkaSettings, survey: Survey) -> dict[Place, Position]:
    topics = TopicSet(settings.input_topics)
    extent = survey.of(topics)
    if extent.offline and settings.until_end:
        offline = topics.label(min(extent.offline))
        raise UserError(f"--until-end cannot find the end of {offline}; bring back the broker that holds it")
    ends = offsets_in(admin, topics, sorted({*extent.partitions} - extent.offline), end=True)
    return {
        topics.locate(n): Position(ends.get(n, OFFSET_END), topic_id=survey.ids[topics.topic_of(n)])
        for n in extent.partitions
    }


def _export(context: Context) -> None:
    metrics, health = context.metrics, context.health
    metrics.broker_up.set_function(lambda: context.probe.up)
    metrics.loop_age.set_function(health.loop_age)
    for cause in IMPAIRMENTS:
        metrics.impaired.labels(cause).set_function(partial(health.is_impaired, cause))


def _persevere(context: Context, stop: threading.Event) -> None:
    """After any failure of Kafka's, leave the group and begin again with what Kafka holds."""
    while not stop.is_set():
        context.health.turn()
        try:
            survey = context.probe.latest
            if context.probe.up and not survey.vanishing and _has_topics(context, survey):
                _work(context, survey.ids, stop)
                return
        except KafkaException as error:
            raise_if_lasting(error)
            context.guard.doubt()
            log.warning("starting again from the last commit, after: %s", describe(error))
        free_old_clients()
        stop.wait(_RETRY_SECONDS)


def _has_topics(context: Context, survey: Survey) -> bool:
    """Whether there is something to read and somewhere to write. The worker's own topics are made again."""
    settings, health = context.config.kafka, context.health
    gone = [topic for topic in settings.input_topics if topic not in survey.ids]
    if gone:
        remedy = "create it again, and it will be read from its beginning"
        health.impair("topic_missing", f"the input topic {', '.join(gone)} was deleted; {remedy}", anew=True)
    else:
        health.mend("topic_missing", "every input topic exists again")
    lost = [topic for topic in own_topics(settings, context.shards) if topic.name not in survey.ids]
    for topic in lost:
        context.metrics.topic_resets.labels("remade").inc()
        log.error("the topic %s was deleted, and %s with it; making it again", topic.name, topic.holds)
    create_topics(context.clients, context.admin, lost, settings.bootstrap_servers)
    return not lost and len(gone) < len(settings.input_topics)


def _work(context: Context, topic_ids: dict[str, str], stop: threading.Event) -> None:
    probe, health = context.probe, context.health
    role: Role = BucketRole(context) if context.config.kafka.role == "bucket" else ModelRole(context)
    with closing(role):
        try:
            while not stop.is_set():
                health.turn()
                survey = probe.take()
                _require_same(context, topic_ids)
                if role.turn(survey, can_commit=probe.can_commit):
                    return
            if probe.can_commit:
                role.commit()
        except InputMovedError:
            # What was read since the last snapshot may be gone from the input, so it could not be redone.
            role.commit()
            raise
        finally:
            health.impair("starting", "starting again from the last commit", quietly=True)


def _require_same(context: Context, topic_ids: dict[str, str]) -> None:
    if changed := context.probe.changed_since(topic_ids):
        only_input = changed <= set(context.config.kafka.input_topics)
        problem = f"the topic {', '.join(sorted(changed))} was deleted or made again"
        raise InputMovedError(problem) if only_input else KafkaException(problem)
