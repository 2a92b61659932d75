"""Fits what a shard stored to what its topics hold now."""

from dataclasses import dataclass
from typing import Any

from confluent_kafka import Consumer

from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.positions import NO_EPOCH, Position, committed
from ctd_worker.kafka.cluster.survey import Survey
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.starts import BEGINNING, Starts
from ctd_worker.kafka.roles.context import Context
from ctd_worker.kafka.state.restore import Restored
from ctd_worker.kafka.state.schema import Cut, Snapshot, StoredSource


@dataclass(frozen=True, slots=True)
class Resumption:
    starts: dict[int, Position]
    source: StoredSource | None
    cuts: list[Cut]
    """The journal, or nothing if some of its records can no longer be read."""
    notes: list[dict[str, Any]]
    """Those on the group's offsets that say how far events have been published."""
    lettered: dict[int, int]
    """Offsets, past the starts, before which the dead letters have been published."""
    backlog_end: int
    """Under `--role detect`, where the shard's slabs end for now."""


def plan_resumption(
    context: Context, shard: int, consumer: Consumer, survey: Survey, restored: Restored
) -> Resumption:
    """`consumer` must have no assignment, and is left with none."""
    settings, snapshot = context.config.kafka, restored.snapshot
    direct = settings.role == "all"
    topics = restored.inputs if direct else TopicSet((settings.slab_topic,))
    partitions = survey.of(topics).partitions if direct else [shard]
    # Otherwise the first fetch waits a second for librdkafka to look the partitions' leaders up.
    for topic in survey.ids.keys() & topics.names:
        consumer.list_topics(topic, timeout=CALL_TIMEOUT)
    in_group = committed(consumer, topics, partitions)
    if snapshot:
        saved = _positions(snapshot, topics, partitions)
        read_before = str(snapshot.settings["--input-topic"]).split(",")
    else:
        saved = {number: at.position for number, at in in_group.items()}
        read_before = [topics.topic_of(number) for number in saved]
    for number in set(partitions) - saved.keys():
        is_first_run = direct and topics.topic_of(number) not in read_before
        saved[number] = context.fresh_start(topics, number) if is_first_run else BEGINNING

    checks = Starts(context.admin, consumer, topics, survey)
    starts = checks.choose(saved, context.metrics)
    if not snapshot:
        return Resumption(starts, None, [], [], {}, 0 if direct else checks.ends.get(shard, 0))

    unmoved = {
        number
        for number, at in starts.items()
        if at.offset == saved[number].offset and saved[number].is_of(at.topic_id)
    }
    last = {cut.partition: Position(cut.end, cut.epoch) for cut in restored.cuts}
    goals = context.goals(topics) if direct else None
    within_goals = goals is None or all(at.offset <= goals.get(number, 0) for number, at in last.items())
    can_retrace = last.keys() <= unmoved and within_goals and checks.still_hold(last)
    lettered = {
        number: at.position.offset
        for number, at in in_group.items()
        if at.position.is_of(starts[number].topic_id)
        and starts[number].offset < at.position.offset <= checks.ends.get(number, at.position.offset)
        and starts[number].offset >= saved[number].offset
    }
    return Resumption(
        starts,
        _surviving_source(snapshot, restored.inputs, survey),
        restored.cuts if can_retrace else [],
        [at.note for at in in_group.values() if "published_before" in at.note],
        lettered,
        0 if direct else checks.ends.get(shard, 0),
    )


def _positions(snapshot: Snapshot, topics: TopicSet, partitions: list[int]) -> dict[int, Position]:
    return {
        number: Position(
            snapshot.offsets[number],
            snapshot.epochs.get(number, NO_EPOCH),
            snapshot.topic_ids.get(topics.topic_of(number), ""),
        )
        for number in partitions
        if number in snapshot.offsets
    }


def _surviving_source(snapshot: Snapshot, inputs: TopicSet, survey: Survey) -> StoredSource:
    """Without what it knew of partitions that are gone, or of the offsets of a topic that was made again."""
    partitions = survey.of(inputs).partitions
    remade = {topic for topic, was in snapshot.topic_ids.items() if was != survey.ids.get(topic)}
    dating, covered = snapshot.source.dating, snapshot.source.covered
    return StoredSource(
        {n: dating[n] for n in partitions if n in dating},
        {n: covered[n] for n in partitions if n in covered and inputs.topic_of(n) not in remade},
    )
