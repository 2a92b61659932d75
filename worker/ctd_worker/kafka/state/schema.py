"""What the worker's own topics hold in format version 3. A part keeps its own version until it changes."""

from ctd_worker.event_time.parcel import StoredParcel
from ctd_worker.event_time.partition_dating import Dating
from ctd_worker.pipeline import StoredPipeline
from ctd_worker.stored import Part


class StoredSource(Part, tag=2, frozen=True):
    """Both are by input partition. A reader of flows fills the first, and a reader of slabs the second."""

    dating: dict[int, Dating]
    covered: dict[int, int]
    """The input offset up to which bucket workers have sent everything."""


class StoredSettings(Part, tag=3, frozen=True):
    """Each is the MessagePack of its dataclass, in which a field that is missing takes its default."""

    detector: bytes
    input: bytes
    timing: bytes
    customers: bytes
    """As `Customers.pack` gives them: only what verdicts depend on."""


class Snapshot(Part, tag=3, frozen=True):
    settings: dict[str, str | int]
    """Those that give the snapshot its meaning, by flag. `--input-topic` lists the names of a TopicSet."""
    offsets: dict[int, int]
    epochs: dict[int, int]
    """The leader epoch of the last record before each offset."""
    topic_ids: dict[str, str]
    source: StoredSource
    pipeline: StoredPipeline
    in_force: StoredSettings | None
    """What the work since is judged by. None if the snapshot is from before they were stored."""


class SlabMessage(Part, tag=2, frozen=True):
    """A value of the slab topic."""

    step: float
    shards: int
    covered: int
    """The input offset up to which all is sent, or -1 if unsaid."""
    parcel: StoredParcel


class Cut(Part, tag=2, frozen=True, array_like=True):
    """Where and when a block of the input ended: all that timing has to say in the result."""

    partition: int
    end: int
    """The offset after the block."""
    epoch: int
    """The leader epoch of the last record before `end`."""
    waited: float
    sealed_at: float
    quiet_until: float


class JournalPage(Part, tag=2, frozen=True):
    """The blocks that one commit covered."""

    snapshot: int
    """The sequence number of the snapshot that the journal goes on from."""
    cuts: list[Cut]
