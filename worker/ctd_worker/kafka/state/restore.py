"""Reads a shard's snapshot and journal back, and checks that it suits the settings."""

import time
from contextlib import closing
from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from ctd_worker.errors import UserError
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT, Clients
from ctd_worker.kafka.cluster.offsets import offsets_at
from ctd_worker.kafka.cluster.positions import Position
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.reader import Reader
from ctd_worker.kafka.roles.context import POLL_SECONDS, Context
from ctd_worker.kafka.state.journal import Journal, read_cuts
from ctd_worker.kafka.state.migration import read_snapshot
from ctd_worker.kafka.state.schema import Cut, Snapshot
from ctd_worker.kafka.state.snapshots import SnapshotStore, has_both_snapshots

_FIRST_STRETCH = 32
"""Offsets of the state partition that are read first. Each further stretch is twice as long."""


def fixed_settings(context: Context, inputs: TopicSet) -> dict[str, str | int]:
    """The settings that give a snapshot its meaning, by flag. All others may change between runs."""
    kafka, detector = context.config.kafka, context.config.detector
    fixed: dict[str, str | int] = {
        "--group": kafka.group,
        "--input-topic": str(inputs),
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
    inputs: TopicSet
    damage: list[str]
    """What was damaged and has been done without, in words for the log."""


def restore(context: Context, shard: int, *, as_owner: bool = True) -> Restored:
    """An owner must have fenced the shard's earlier producer, or a newer snapshot may yet appear."""
    kafka = context.config.kafka
    topic, inputs = kafka.state_topic, TopicSet(kafka.input_topics)
    stored = latest_values(context.clients, context.admin, kafka.model_group, topic, shard, settle=as_owner)
    store = SnapshotStore(topic, stored)
    state, store.state = store.state, None
    if state is None:
        return Restored(store, Journal(stored), None, [], inputs, [])
    snapshot = read_snapshot(state)
    # Topics may be added, after the others. Not so with bucket workers, which cannot know that order.
    earlier = str(snapshot.settings.get("--input-topic")).split(",")
    if kafka.role == "all" and set(earlier) <= set(inputs.names):
        inputs = TopicSet(tuple(dict.fromkeys([*earlier, *inputs.names])))
        _require_settings(topic, snapshot, fixed_settings(context, TopicSet(tuple(earlier))))
    else:
        _require_settings(topic, snapshot, fixed_settings(context, inputs))

    cuts, journal_damage = read_cuts(topic, stored, store.sequence)
    damage = [f"a snapshot in {topic}[{shard}] is damaged ({why}); using the other" for why in store.damage]
    if journal_damage:
        damage.append(f"the journal in {topic}[{shard}] is damaged ({journal_damage}); going on without it")
    return Restored(store, Journal(stored), snapshot, cuts, inputs, damage)


def _require_settings(topic: str, snapshot: Snapshot, settings: dict[str, str | int]) -> None:
    for flag, value in settings.items():
        if (made_with := snapshot.settings.get(flag)) != value:
            raise UserError(
                f"the snapshot in {topic} was made with {flag} {made_with}, not {value}. If this is a second "
                "deployment, give it its own --group. Otherwise set the value back, or stop all workers and "
                "set a new --state-topic to learn afresh from the group's committed offsets"
            )


def latest_values(
    clients: Clients, admin: AdminClient, group: str, topic: str, partition: int, *, settle: bool = True
) -> dict[bytes, bytes]:
    """Reads back from the end only as far as it must, as compaction may have left any amount before that.

    With `settle`, it waits for an open transaction to end. Without, it reads what came before that.
    """
    first, end = (offsets_at(admin, topic, [partition], end=end)[partition] for end in (False, True))
    latest: dict[bytes, bytes | None] = {}
    values: dict[bytes, bytes] = {}
    if first == end:
        return values
    # Each stretch waits for the last one's fetch to return.
    with closing(clients.consumer(group, fetch_wait_max_ms=10)) as consumer:
        consumer.list_topics(topic, timeout=CALL_TIMEOUT)
        if not settle:
            _, end = consumer.get_watermark_offsets(TopicPartition(topic, partition), CALL_TIMEOUT)
        length = _FIRST_STRETCH
        while end > first and not has_both_snapshots(topic, values):
            start = max(first, end - length)
            latest = _read_stretch(consumer, topic, partition, start, end) | latest
            values = {key: value for key, value in latest.items() if value is not None}
            end, length = start, 2 * length
    return values


def _read_stretch(
    consumer: Consumer, topic: str, partition: int, start: int, end: int
) -> dict[bytes, bytes | None]:
    latest: dict[bytes, bytes | None] = {}
    reader = Reader(consumer, TopicSet((topic,)), block_messages=1, with_keys=True)
    reader.add({partition: Position(start)}, {partition: end})
    cursor, moved_at = reader.cursors[partition], time.monotonic()
    while (position := cursor.position) < end:
        for block in reader.read(POLL_SECONDS / 5):
            key, values = block.messages.keys[0], block.messages.values
            latest[key or b""] = None if values.tombstones[0] else values[0]
        if cursor.position > position:
            moved_at = time.monotonic()
        elif time.monotonic() - moved_at > 3 * CALL_TIMEOUT:
            raise KafkaException(f"reading {topic} stalled at offset {position} of {end}")
    consumer.unassign()
    return latest
