"""What the brokers say of the worker's topics at one moment."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ctd_worker.kafka.cluster.topic_set import TopicSet

Place = tuple[str, int]
"""A topic and a partition."""

SURVEY_SECONDS = 0.5
"""From the end of one survey to the start of the next."""
_MISSING_SECONDS = 2.0
"""One broker may go on denying a topic that another has just created."""
_LEADERLESS_SECONDS = 3.0
_UNANSWERED_SECONDS = 15.0
"""A stock cluster has replaced a dead leader by then."""
_DOUBT_SECONDS = 2.0


@dataclass(frozen=True, slots=True)
class Extent:
    """A survey of one TopicSet, by its partition numbers."""

    partitions: list[int]
    ends: dict[int, int]
    offline: set[int]


@dataclass(frozen=True, slots=True)
class Survey:
    ids: dict[str, str] = field(default_factory=dict)
    """Of each topic that exists. One that is made again has a new id. Empty where the cluster gives none."""
    partitions: list[Place] = field(default_factory=list)
    ends: dict[Place, int] = field(default_factory=dict)
    """The end offsets that have been given since the last survey."""
    offline: frozenset[Place] = frozenset()
    vanishing: bool = False
    """Whether a topic is denied, but not yet for long enough to count as deleted."""
    settled: bool = False
    """Whether each topic is known to exist or not, and each partition to answer or be offline."""

    def of(self, topics: TopicSet) -> Extent:
        numbers = {place: topics.number(*place) for place in self.partitions if place[0] in topics.names}
        return Extent(
            sorted(numbers.values()),
            {numbers[place]: end for place, end in self.ends.items() if place in numbers},
            {numbers[place] for place in self.offline if place in numbers},
        )


@dataclass(frozen=True, slots=True)
class Layout:
    """One topic, as a broker describes it."""

    id: str
    leaders: dict[int, int | None]
    """The broker that serves each partition, if any."""


class Surveyor:
    """Makes surveys of the brokers' answers. It waits out the gaps that any election or new topic causes."""

    def __init__(self, read: Iterable[str]) -> None:
        """The partitions of the topics in `read` must also give their end offsets, to count as online."""
        self._read = set(read)
        self._layouts: dict[str, Layout] = {}
        self._denied_since: dict[str, float] = {}
        self._silent_since: dict[Place, float] = {}
        self._heard: set[Place] = set()

    def interrupt(self) -> None:
        """No broker answered. That time is not held against any topic or partition."""
        self._denied_since, self._silent_since, self._heard = {}, {}, set()

    def survey(self, layouts: dict[str, Layout], ends: dict[Place, int], now: float) -> Survey:
        """`layouts` lacks the topics that the broker denies."""
        denied = {
            topic: self._denied_since.get(topic, now) for topic in self._layouts.keys() - layouts.keys()
        }
        self._denied_since = {topic: at for topic, at in denied.items() if now - at < _MISSING_SECONDS}
        self._layouts = layouts | {topic: self._layouts[topic] for topic in self._denied_since}
        leaders = {
            (topic, partition): leader
            for topic, layout in self._layouts.items()
            for partition, leader in layout.leaders.items()
        }
        self._heard = (self._heard | ends.keys()) & leaders.keys()
        self._silent_since = {
            place: self._silent_since.get(place, now)
            for place, leader in leaders.items()
            if leader is None or (place[0] in self._read and place not in ends)
        }
        offline, doubt = set(), False
        for place, since in self._silent_since.items():
            if now - since >= (_LEADERLESS_SECONDS if leaders[place] is None else _UNANSWERED_SECONDS):
                offline.add(place)
            elif now - since >= _DOUBT_SECONDS or place not in self._heard:
                doubt = True
        vanishing = bool(self._denied_since)
        ids = {topic: layout.id for topic, layout in self._layouts.items()}
        return Survey(ids, sorted(leaders), ends, frozenset(offline), vanishing, not (vanishing or doubt))
