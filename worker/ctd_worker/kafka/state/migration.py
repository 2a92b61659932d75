"""Opens snapshots, slab messages and notes on offsets of any format version as the current one."""

from typing import Any

import msgspec

from ctd_worker.event_time.assembler import StoredSteps
from ctd_worker.event_time.clock import StoredClock
from ctd_worker.event_time.parcel import StoredParcel, Times
from ctd_worker.event_time.partition_dating import UNDATED, Dating
from ctd_worker.kafka.state.schema import SlabMessage, Snapshot, StoredSource
from ctd_worker.pipeline import StoredPipeline
from ctd_worker.stored import Part, read_part, version_of

_NO_PROMISES = (float("-inf"), float("-inf"))
_NEW_IN_DATING = msgspec.to_builtins({"feed_clocks": UNDATED.feed_clocks, "tardiness": UNDATED.tardiness})


class _ClockV1(Part, tag=1, frozen=True):
    progress: float
    newest: float
    held: list[Any]
    leaping: int
    tail: Times


class _StepsV1(Part, tag=1, frozen=True):
    clocks: list[tuple[int, _ClockV1]]
    open: list[Any]
    first_open: int | float
    patience: float
    deficit: tuple[int, float]


class _PipelineV1(Part, tag=1, frozen=True):
    steps: _StepsV1
    detector: Any


class _SnapshotV1(Part, tag=1, frozen=True):
    settings: dict[str, str | int]
    offsets: list[tuple[int, int]]
    source: list[tuple[int, int | float]]
    """By partition, the newest time believed or, under `--role detect`, the input offset covered."""
    pipeline: _PipelineV1


class _ParcelV1(Part, tag=1, frozen=True):
    partition: int
    parts: list[Any]
    times: Times
    waited: float
    sealed_at: float


class _SlabMessageV1(Part, tag=1, frozen=True):
    step: float
    shards: int
    covered: int
    parcel: _ParcelV1


def read_snapshot(stored: object) -> Snapshot:
    """Raises UserError if a part is missing or wrong. The detector and slabs migrate their own parts."""
    if isinstance(stored, dict) and version_of(stored) == 2:
        stored = stored | {"version": 3, "in_force": None}
    if version_of(stored) != 1:
        return read_part(Snapshot, _raised(stored, _NEW_IN_DATING, "source", "dating", None), "snapshot")
    old = read_part(_SnapshotV1, stored, "snapshot")
    if old.settings.get("--role") == "detect":
        source = StoredSource({}, {partition: int(offset) for partition, offset in old.source})
    else:
        source = StoredSource({partition: _dating(reached) for partition, reached in old.source}, {})
    pipeline = StoredPipeline(_steps(old.pipeline.steps), old.pipeline.detector)
    return Snapshot(old.settings, dict(old.offsets), {}, {}, source, pipeline, None)


def read_slab_message(stored: object) -> SlabMessage:
    """Raises UserError if a part is missing or wrong."""
    if version_of(stored) != 1:
        return read_part(SlabMessage, _raised(stored, {"delayed": []}, "parcel"), "slab")
    old = read_part(_SlabMessageV1, stored, "slab")
    was = old.parcel
    parcel = StoredParcel(was.partition, was.parts, was.times, was.waited, was.sealed_at, *_NO_PROMISES, [])
    return SlabMessage(old.step, old.shards, old.covered, parcel)


def read_dating(note: dict[str, Any]) -> Dating:
    """From the note on a bucket worker's offset. Another tool may have set the offset, and left no note."""
    if "dating" in note:
        return read_part(Dating, _raised(note["dating"], _NEW_IN_DATING), "note on an offset")
    return _dating(note["reached"]) if "reached" in note else UNDATED


def _raised(stored: object, added: dict[str, Any], *path: str | None) -> object:
    """A copy in which the part at `path`, if it has version 2, has version 3 and the `added` fields.

    None in the path stands for every key.
    """
    if not isinstance(stored, dict):
        return stored
    if not path:
        return stored | added | {"version": 3} if version_of(stored) == 2 else stored
    return {
        key: _raised(part, added, *path[1:]) if path[0] in (key, None) else part
        for key, part in stored.items()
    }


def _dating(reached: float) -> Dating:
    """Version 1 knew only the newest time believed."""
    return msgspec.structs.replace(UNDATED, reached=reached)


def _steps(old: _StepsV1) -> StoredSteps:
    clocks = {
        number: StoredClock(was.progress, was.newest, was.held, was.leaping, was.tail, 0.0, *_NO_PROMISES)
        for number, was in old.clocks
    }
    return StoredSteps(clocks, old.open, old.first_open, old.first_open, old.patience, *old.deficit)
