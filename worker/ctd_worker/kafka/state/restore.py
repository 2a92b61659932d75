"""Reads a shard's snapshot and journal back, and checks that it suits the settings."""

import time
from dataclasses import dataclass

from confluent_kafka import KafkaException

from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.probe import offsets_at
from ctd_worker.kafka.reading.reader import Reader
from ctd_worker.kafka.roles.context import POLL_SECONDS, Context
from ctd_worker.kafka.state.journal import Journal, read_cuts
from ctd_worker.kafka.state.migration import read_snapshot
from ctd_worker.kafka.state.schema import Cut, Snapshot
from ctd_worker.kafka.state.snapshots import SnapshotStore
from ctd_worker.logs import log


def fixed_settings(context: Context) -> dict[str, str | int]:
    """The settings that give a snapshot its meaning, by flag. All others may change between runs."""
    kafka, detector = context.config.kafka, context.config.detector
    fixed: dict[str, str | int] = {
        "--group": kafka.group,
        "--input-topic": kafka.input_topic,
        "--role": kafka.role,
        "--shards": context.shards,
        "--step": f"{detector.step:.12g}s",
        "--detector": detector.detector,
    }
    return fixed | ({"--slab-topic": kafka.slab_topic} if kafka.role == "detect" else {})


@dataclass(frozen=True, slots=True)
class Restored:
    store: SnapshotStore
    journal: Journal
    snapshot: Snapshot | None
    cuts: list[Cut]
    """The blocks that were committed after the snapshot."""


def restore(context: Context, shard: int) -> Restored:
    """Call it only after the shard's earlier producer is fenced, or a newer snapshot may yet appear."""
    topic = context.config.kafka.state_topic
    stored = _latest_values(context, topic, shard)
    store = SnapshotStore(topic, stored)
    state, store.state = store.state, None
    if state is None:
        return Restored(store, Journal(stored), None, [])
    snapshot = read_snapshot(state)
    for flag, value in fixed_settings(context).items():
        if (made_with := snapshot.settings.get(flag)) != value:
            raise UserError(
                f"the snapshot in {topic} was made with {flag} {made_with}, not {value}; set it back, or "
                "set a new --state-topic to learn afresh from the group's committed offsets"
            )
    cuts, journal_damage = read_cuts(topic, stored, store.sequence)
    if store.damage:
        log.error("a snapshot in %s[%d] is damaged (%s); using the other", topic, shard, store.damage[0])
    if journal_damage:
        log.error("the journal in %s[%d] is damaged (%s); going on without it", topic, shard, journal_damage)
    if store.damage or journal_damage:
        context.metrics.snapshot_fallbacks.inc()
    return Restored(store, Journal(stored), snapshot, cuts)


def _latest_values(context: Context, topic: str, partition: int) -> dict[bytes, bytes]:
    first = offsets_at(context.admin, topic, [partition], end=False)
    end = offsets_at(context.admin, topic, [partition], end=True)[partition]
    latest: dict[bytes, bytes | None] = {}
    consumer = context.clients.consumer(context.config.kafka.model_group)
    try:
        reader = Reader(consumer, topic, block_messages=1)
        reader.add(first)
        cursor, moved_at = reader.cursors[partition], time.monotonic()
        while (position := cursor.position) < end:
            for block in reader.read(POLL_SECONDS / 5):
                latest[block.messages[0].key() or b""] = block.values[0]
            if cursor.position > position:
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > 3 * CALL_TIMEOUT:
                raise KafkaException(f"reading {topic} stalled at offset {position} of {end}")
    finally:
        consumer.close()
    return {key: value for key, value in latest.items() if value is not None}
