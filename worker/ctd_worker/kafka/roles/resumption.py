"""Fits what a shard stored to what its topics hold now."""

from dataclasses import dataclass, replace

from confluent_kafka import Consumer

from ctd_worker.config.model import Config
from ctd_worker.kafka.cluster.clients import CALL_TIMEOUT
from ctd_worker.kafka.cluster.positions import NO_EPOCH, Position, committed
from ctd_worker.kafka.cluster.survey import Survey
from ctd_worker.kafka.cluster.topic_set import TopicSet
from ctd_worker.kafka.reading.starts import BEGINNING, Starts
from ctd_worker.kafka.roles.context import Context
from ctd_worker.kafka.state.restore import Restored
from ctd_worker.kafka.state.schema import Cut, Snapshot, StoredSource
from ctd_worker.kafka.state.settings import with_stored_settings
from ctd_worker.logs import log


@dataclass(frozen=True, slots=True)
class Resumption:
    starts: dict[int, Position]
    source: StoredSource | None
    cuts: list[Cut]
    """The journal, or nothing if some of its records can no longer be read."""
    published_before: float | None
    """The step before which events have been published, if the group's offsets say."""
    silenced: bool
    """Whether a silence had ended the incidents by then."""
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
        return Resumption(starts, None, [], None, False, {}, 0 if direct else checks.ends.get(shard, 0))

    cuts, survived = _usable_journal(context, restored.cuts, checks, topics, survey, saved, starts)
    notes = [at.note for at in in_group.values() if "published_before" in at.note]
    lettered = {}
    for number, at in in_group.items():
        start, offset = starts[number], min(at.position.offset, survived.get(number, at.position.offset))
        if at.position.is_of(start.topic_id) and saved[number].offset <= start.offset < offset:
            lettered[number] = min(offset, checks.ends.get(number, offset))
    return Resumption(
        starts,
        _surviving_source(snapshot, restored.inputs, survey),
        cuts,
        max((note["published_before"] for note in notes), default=None),
        any(note.get("silenced") for note in notes),
        lettered,
        0 if direct else checks.ends.get(shard, 0),
    )


def settings_to_resume_with(config: Config, snapshot: Snapshot | None, resumption: Resumption) -> Config:
    """The detector's are always the stored ones at first. The input is read as before only for a journal."""
    if not (snapshot and snapshot.in_force):
        return config
    before = with_stored_settings(config, snapshot.in_force)
    return before if resumption.cuts else replace(config, detector=before.detector)


def _usable_journal(
    context: Context,
    cuts: list[Cut],
    checks: Starts,
    topics: TopicSet,
    survey: Survey,
    saved: dict[int, Position],
    starts: dict[int, Position],
) -> tuple[list[Cut], dict[int, int]]:
    """The cuts, if all their records can be read again; and the offsets up to which those are still there."""
    unmoved = {n for n, at in starts.items() if at.offset == saved[n].offset and saved[n].is_of(at.topic_id)}
    last = {cut.partition: cut for cut in cuts}
    # A partition that only rested since the snapshot has nothing to read again.
    needed = {n: cut for n, cut in last.items() if not (n in unmoved and cut.end == starts[n].offset)}
    readable = needed.keys() & (unmoved - survey.of(topics).offline)
    ends = {n: Position(needed[n].end, needed[n].epoch, starts[n].topic_id) for n in readable}
    survived = {n: at.offset for n, at in checks.choose(ends, context.metrics).items()}
    if lacking := [n for n, cut in needed.items() if survived.get(n) != cut.end]:
        log.warning(
            "records of %s are gone or offline, so the work since the snapshot cannot be redone exactly; an "
            "event from those minutes may be missing or repeated",
            topics.label(min(lacking)),
        )
        return [], survived
    goals = context.goals(topics) if context.config.kafka.role == "all" else None
    within_goals = goals is None or all(cut.end <= goals.get(n, 0) for n, cut in needed.items())
    return cuts if within_goals else [], survived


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
