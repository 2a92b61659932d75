"""The operator's names for exporters and their interfaces."""

from collections.abc import Iterable
from typing import NamedTuple

from msgspec.structs import replace

from ctd_worker.detect.events import Event


class Label(NamedTuple):
    exporter: str
    """As events spell it."""
    interface: int | str | None
    """None for the exporter's own name."""
    name: str


class Labels:
    def __init__(self, labels: Iterable[Label]) -> None:
        self._names: dict[tuple[str | None, int | str | None], str] = {
            (label.exporter, label.interface): label.name for label in labels
        }

    def applied_to(self, event: Event) -> Event:
        if not self._names:
            return event
        ingress = [
            replace(
                entry,
                exporter_name=self._names.get((entry.exporter, None)),
                interface_name=self._names.get((entry.exporter, entry.interface))
                if entry.interface
                else None,
            )
            for entry in event.ingress
        ]
        return replace(event, ingress=ingress)
