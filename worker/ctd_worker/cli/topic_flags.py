"""The flags that the commands on the topics' history share."""

import re
from datetime import datetime, tzinfo
from typing import Annotated

import typer

from ctd_worker.config import options, values
from ctd_worker.errors import UserError
from ctd_worker.flows.settings import InputSettings

TOPICS = options.KAFKA.reworded(
    bootstrap_servers=options.BROKERS.help,
    output_topic="The detections topic. Its actions are in TOPIC-actions.",
    group="The worker's group, for Kafka's ACLs. It is never joined.",
)
# The config file's `timezone` is that of the collector's records, and is not taken for this one.
Timezone = Annotated[
    str, typer.Option("--timezone", metavar="NAME", help="Zone of the times, such as Europe/Berlin.")
]


def zone_named(name: str) -> tzinfo:
    try:
        zone = InputSettings(timezone=name).zone
    except ValueError as error:
        raise UserError(f"--timezone: {error}") from None
    assert zone is not None
    return zone


def parse_time(flag: str, text: str, zone: tzinfo, now: float) -> float:
    """Epoch seconds, from a date, a time, epoch seconds, or a duration before `now`."""
    text = text.strip()
    try:
        if re.fullmatch(r"\d{9,11}(\.\d*)?", text):
            return float(text)
        if re.fullmatch(r"[\d.]+\s*[a-z]+", text):
            return now - values.duration(text)
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        examples = "2026-03-01, 2026-03-01T18:30, 12h or 30d"
        raise UserError(f"{flag}: expected a time such as {examples}, not {text!r}") from None
