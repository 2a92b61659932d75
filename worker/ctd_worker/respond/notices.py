"""An event as it is read from the topic, with all that an action uses parsed and checked."""

import hashlib
from dataclasses import dataclass
from datetime import datetime

import msgspec

from ctd_worker.detect.events import Event
from ctd_worker.respond.networks import Prefix, name_of, parse_prefix


@dataclass(frozen=True, slots=True)
class Notice:
    """Times are epoch seconds."""

    event: Event
    raw: bytes
    victim: Prefix
    incident: str
    """A digest of the event's id and victim, and so safe to print."""
    time: float
    published: float
    """When it was written to the topic."""
    partition: int
    offset: int

    @property
    def ends(self) -> bool:
        return self.event.event == "end"

    @property
    def dated(self) -> float:
        """The time from which its age counts. A fast exporter clock cannot keep it young."""
        return min(self.time, self.published)

    def __str__(self) -> str:
        return f"the {self.event.event} for {name_of(self.victim)}"


def parse_notice(raw: bytes, published: float, partition: int, offset: int) -> Notice:
    """Raises ValueError for a message that is not a sound event."""
    try:
        event = msgspec.json.decode(raw.decode(), type=Event)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    victim = parse_prefix(event.victim)
    time = datetime.fromisoformat(event.time)
    if time.tzinfo is None:
        raise ValueError("its time has no zone")
    if min(event.traffic.packets_per_second, event.traffic.bits_per_second) < 0:
        raise ValueError("its traffic is negative")
    incident = hashlib.sha256(f"{victim} {event.id}".encode()).hexdigest()[:12]
    # The list of attackers is most of an event's size, and only `raw` passes it on.
    event = msgspec.structs.replace(event, attackers=[])
    return Notice(event, raw, victim, incident, time.timestamp(), published, partition, offset)
