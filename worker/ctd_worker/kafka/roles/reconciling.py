"""Fits a shard's incidents to the published events, after a redo that may not have been exact.

Another release may have judged those steps differently, and a redo without the journal knows of no silence.
The readers of the output have seen only the first telling, so that one counts.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import msgspec

from ctd_worker.config.model import Config
from ctd_worker.detect.events import Event
from ctd_worker.detect.renaming import NewIds, open_incidents
from ctd_worker.errors import UserError
from ctd_worker.kafka.lookback import look_back
from ctd_worker.logs import log
from ctd_worker.pipeline import Pipeline

_LOOK_BACK_SECONDS = 3600.0
"""Of event time. A redo covers minutes."""
_PATIENCE_SECONDS = 10.0
"""No step is judged while the output is read."""


class Told(msgspec.Struct, frozen=True):
    """What is needed of a published event."""

    id: str
    event: str
    victim: str
    time: datetime
    direction: str = "incoming"


class Held(NamedTuple):
    """An incident as the redo has left it."""

    id: str
    victim: str
    began: float
    """Epoch seconds."""
    announced: bool
    """Whether its `start` is taken to be published."""


def reconcile(config: Config, pipeline: Pipeline, unpublished: list[Event]) -> list[Event]:
    """Amend the pipeline's incidents, and return what is to be published of the events since the redo."""
    step = config.timing.step
    if not (held := _held(pipeline, unpublished, step)):
        return unpublished
    since = pipeline.first_open * step - _LOOK_BACK_SECONDS
    try:
        ids = new_ids(held, _told_since(config, since), since)
    except UserError as error:
        log.warning("the work that was redone cannot be checked, so a start or an end may repeat: %s", error)
        return unpublished
    for old, new in ids.items():
        fate = f"goes on as {new}" if new else "is dropped"
        log.info("the published events differ from the work that was redone, so incident %s %s", old, fate)
    if ids:
        pipeline.give_new_ids(ids)
    events = []
    for event in unpublished:
        if event.id not in ids:
            events.append(event)
        elif new := ids[event.id]:
            kind = "end" if event.event == "end" else "update"
            events.append(msgspec.structs.replace(event, id=new, event=kind))
    return events


def new_ids(held: Sequence[Held], told: Iterable[Told], since: float) -> NewIds:
    """`told` has every event from `since` on, in any order.

    An incident that has ended in public is forgotten. One whose victim's attack is public goes on under that
    id. One that is wrongly taken for announced is forgotten too, so that it can start properly.
    """
    victims, ended = {}, set()
    for event in told:
        if event.direction == "incoming":
            victims[event.id] = event.victim
        if event.event == "end":
            ended.add(event.id)
    orphans: defaultdict[str, list[str]] = defaultdict(list)
    for orphan in victims.keys() - ended - {each.id for each in held}:
        orphans[victims[orphan]].append(orphan)
    ids: dict[str, str | None] = {}
    for each in held:
        if each.id in ended:
            ids[each.id] = None
        elif each.id in victims:
            if not each.announced:
                ids[each.id] = each.id
        elif each.began >= since:
            # Several are those of several shards, and any of them may be another's.
            if len(orphans[each.victim]) == 1:
                ids[each.id] = orphans[each.victim].pop()
            elif each.announced:
                ids[each.id] = None
    return ids


def _held(pipeline: Pipeline, unpublished: list[Event], step: float) -> list[Held]:
    held = {
        each.onset.id: Held(each.onset.id, each.onset.victim, each.onset.step * step, each.announced)
        for each in open_incidents(pipeline.to_state().detector)
    }
    # An incident's first event has the last word on whether it was announced before.
    for event in reversed(unpublished):
        if event.direction == "incoming":
            began = datetime.fromisoformat(event.began).timestamp()
            held[event.id] = Held(event.id, event.victim, began, event.event != "start")
    return list(held.values())


def _told_since(config: Config, since: float) -> Iterator[Told]:
    topic, deadline = config.kafka.output_topic, time.monotonic() + _PATIENCE_SECONDS
    with look_back(config.kafka, topic) as partitions:
        for newest_first in partitions:
            for message in newest_first:
                if time.monotonic() > deadline:
                    raise UserError(f"the last hour of {topic} cannot be read in {_PATIENCE_SECONDS:g}s")
                with suppress(msgspec.DecodeError):
                    event = msgspec.json.decode(message.value, type=Told)
                    if event.time.timestamp() < since:
                        break
                    yield event
