"""Reading a topic to look at it: no group is joined and nothing is committed."""

import threading
import time
from collections.abc import Iterator
from contextlib import closing

from confluent_kafka import KafkaException

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.config.model import Config
from ctd_worker.errors import UserError
from ctd_worker.event_time.parcel import BLOCK_RECORDS
from ctd_worker.flows.records import Flows
from ctd_worker.kafka.cluster.clients import Clients
from ctd_worker.kafka.cluster.failures import describe
from ctd_worker.kafka.cluster.offsets import offsets_in
from ctd_worker.kafka.cluster.positions import Position
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.cluster.topics import require_topic
from ctd_worker.kafka.reading.intake import Intake
from ctd_worker.kafka.reading.reader import Block, Reader
from ctd_worker.kafka.roles.context import POLL_SECONDS
from ctd_worker.logs import log
from ctd_worker.metrics import Metrics


def browse(settings: KafkaSettings, topic: str, stop: threading.Event) -> Iterator[Block]:
    """Yield committed messages as they come. `until_end` implies `from_beginning`."""
    return _browse(settings, TopicSet((topic,)), stop)


def _browse(settings: KafkaSettings, topics: TopicSet, stop: threading.Event) -> Iterator[Block]:
    clients = Clients(settings)
    admin = clients.connect()
    try:
        partitions = [topics.number(topic, n) for topic in topics.names for n in require_topic(admin, topic)]
        ends = offsets_in(admin, topics, partitions, end=True)
        whole = settings.from_beginning or settings.until_end
        if not whole:
            log.info("waiting for new messages on %s; --from-beginning shows the old ones too", topics)
        with closing(clients.consumer(settings.group)) as consumer:
            reader = Reader(consumer, topics, BLOCK_RECORDS)
            starts = offsets_in(admin, topics, partitions, end=False) if whole else ends
            reader.add({n: Position(at) for n, at in starts.items()}, ends if settings.until_end else None)
            while not stop.is_set() and not reader.finished:
                blocks = [*reader.read(POLL_SECONDS), *reader.finish_reached(), *reader.flush()]
                yield from (block for block in blocks if block.messages)
    except KafkaException as error:
        raise UserError(f"cannot read {topics}: {describe(error)}") from None


def browse_flows(config: Config, metrics: Metrics, stop: threading.Event) -> Iterator[Flows]:
    """Yield the input topics' records, dated as the worker would date them."""
    inputs = TopicSet(config.kafka.input_topics)
    intake = Intake(config, inputs, metrics)
    for block in _browse(config.kafka, inputs, stop):
        ((stated, _),) = intake.decode([block])
        yield intake.date(stated, block, time.time()).flows
