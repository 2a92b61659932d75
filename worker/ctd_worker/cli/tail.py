"""The `tail` command."""

import json
import threading
from collections.abc import Iterator, Mapping
from typing import Annotated, TypeVar

import msgspec
import typer

from ctd_worker.cli.display import EventPrinter, make_console
from ctd_worker.cli.flags import with_settings
from ctd_worker.cli.signals import stop_on_signal
from ctd_worker.config import options
from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.config.model import Config
from ctd_worker.detect.events import Event
from ctd_worker.kafka.browse import browse
from ctd_worker.logs import Throttle, log

_Shape = TypeVar("_Shape")

_KAFKA = options.KAFKA.reworded(
    bootstrap_servers=options.BROKERS.help,
    output_topic="The detections topic.",
    from_beginning="Start at the oldest event, not at the end.",
    until_end="Show all that the topic holds now, then exit.",
)


class _AnyEvent(msgspec.Struct):
    """What events of every release have."""

    id: str
    event: str
    victim: str


@with_settings(_KAFKA, options.LOG, client=True)
def tail(
    config: Config,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event whole, as a JSON line.")] = False,
) -> None:
    """Show the detections topic as events arrive. Joins no consumer group."""
    stop, printer = stop_on_signal(), EventPrinter(make_console())
    if as_json:
        for _, value in read_events(config.kafka, _AnyEvent, stop):
            print(json.dumps(json.loads(value), separators=(",", ":")), flush=True)
    else:
        for event, _ in read_events(config.kafka, Event, stop):
            printer.show(event)


def read_events(
    settings: KafkaSettings,
    shape: type[_Shape],
    stop: threading.Event,
    starts: Mapping[int, int] | None = None,
) -> Iterator[tuple[_Shape, bytes]]:
    """Yield the output topic's events and their bytes, skipping offsets before `starts`.

    Messages of another shape are counted and logged.
    """
    topic, throttle, foreign = settings.output_topic, Throttle(), 0
    for block in browse(settings, topic, stop):
        for offset, value in zip(block.messages.offsets.tolist(), block.messages.values, strict=True):
            if starts and offset < starts.get(block.partition, 0):
                continue
            try:
                event = msgspec.json.decode(value.decode(), type=shape)
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                foreign += 1
                if throttle.allows("foreign"):
                    place = f"offset {offset} of {topic}[{block.partition}]"
                    log.warning("skipped %s, which is not an event: %.200s", place, error)
            else:
                yield event, value
    if foreign > 1:
        log.warning("skipped %d messages that are not events", foreign)
