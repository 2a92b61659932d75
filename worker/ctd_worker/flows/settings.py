"""How input is to be read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from ctd_worker.flows import limits
from ctd_worker.flows.addresses import usual_spelling
from ctd_worker.flows.exporters import canonical_exporter
from ctd_worker.flows.formats.declaration import USER_FORMAT, Format, known_formats, suggest
from ctd_worker.flows.readers.cells import ABSENT
from ctd_worker.flows.rejects import quote

DIRECTIONS = ("ingress", "egress")
FIREWALL_EVENTS = ("update", "delete")


@dataclass(frozen=True)
class InputSettings:
    """Raises ValueError, naming the setting, for a value that cannot work."""

    format: str = "auto"
    timezone: str | None = None
    """The IANA zone of times that name none. UTC if not given."""
    sampling_rate: float | None = None
    """Replaces the rate that records state."""
    exporter_rates: Mapping[str, float] = field(default_factory=dict)
    """By exporter address or name. Beats `sampling_rate`."""
    exclude_exporters: tuple[str, ...] = ()
    mapping: Mapping[str, Any] | None = None
    """The config file's [mapping] table."""
    direction: str | None = None
    """One of DIRECTIONS: records sampled in the other are left out."""
    interfaces: tuple[str, ...] = ()
    """The input interfaces to keep, each as INTERFACE or EXPORTER=INTERFACE."""
    firewall_event: str | None = None
    """One of FIREWALL_EVENTS: the other is left out."""
    final_totals: bool = False
    """Leave out running totals of flows that go on."""

    def __post_init__(self) -> None:
        if self.format == USER_FORMAT and self.mapping is None:
            raise ValueError(f"format {USER_FORMAT!r} needs a [mapping] table in the config file")
        if not self.formats:
            choices = suggest(self.format, format_names())
            raise ValueError(f"unknown format {quote(self.format)}: {choices}")
        if self.mapping is not None and not self.formats[0].is_users:
            raise ValueError(
                f"format {quote(self.format)} would ignore the [mapping] table: leave the format out, "
                "and name it as `based_on` in the table"
            )
        if self.sampling_rate is not None:
            _check_rate("sampling_rate", self.sampling_rate)
        for exporter, rate in self.exporter_rates.items():
            _check_rate(f"the rate of exporter {quote(exporter)}", rate)
        for name, allowed in (("direction", DIRECTIONS), ("firewall_event", FIREWALL_EVENTS)):
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"{name} must be {' or '.join(allowed)}")
        _ = self.zone, self._rates, self.interfaces_by_exporter

    @cached_property
    def all_formats(self) -> tuple[Format, ...]:
        """Without the roles that only a setting needs, unless it is set: each field costs time."""
        needed = {
            "direction": self.direction,
            "end_reason": self.final_totals,
        }
        idle = [role for role, setting in needed.items() if not setting]
        return tuple(declared.without(idle) for declared in known_formats(self.mapping))

    @cached_property
    def formats(self) -> tuple[Format, ...]:
        """Those that `format` admits, in order of precedence. A named one needs no mark but its source."""
        admitted = [declared for declared in self.all_formats if declared.answers_to(self.format)]
        if self.format not in ("auto", USER_FORMAT):
            named = [each for each in admitted if each.name == self.format] or admitted
            admitted += [
                replace(each, marks=tuple(zip(each.roles["src"]))) for each in named if not each.protobuf
            ]
        return tuple(admitted)

    @cached_property
    def zone(self) -> ZoneInfo | None:
        if self.timezone is None:
            return None
        try:
            return ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            alike = [name for name in available_timezones() if self.timezone.lower() in name.lower()]
            example = min(alike, key=lambda name: (len(name), name), default="Europe/Berlin")
            raise ValueError(f"unknown timezone {quote(self.timezone)}: use a name like {example}") from None

    def rate_of_exporter(self, exporter: str) -> float:
        """The rate set for an exporter: 0 if it is left out, NaN if nothing is set."""
        return self._rates.get(canonical_exporter(exporter), ABSENT)

    @cached_property
    def interfaces_by_exporter(self) -> dict[str, set[str]]:
        """The first entry, under "", holds for exporters without one of their own. Empty keeps all."""
        kept: dict[str, set[str]] = {"": set()}
        for entry in self.interfaces:
            exporter, equals, interface = entry.rpartition("=")
            if not interface.strip():
                raise ValueError(f"interface {quote(entry)} names none: write 7 or 192.0.2.1=7")
            if equals:
                _check_exporter(exporter)
            kept.setdefault(canonical_exporter(exporter), set()).add(interface.strip().lower())
        return kept

    @cached_property
    def _rates(self) -> dict[str, float]:
        rates = {**self.exporter_rates, **dict.fromkeys(self.exclude_exporters, 0)}
        for exporter in rates:
            _check_exporter(exporter)
        return {canonical_exporter(exporter): float(rate) for exporter, rate in rates.items()}


def format_names() -> list[str]:
    """Every value that `InputSettings.format` takes."""
    names = [declared.name for declared in known_formats()]
    families = [name.partition("-")[0] for name in names if name.endswith("-json")]
    return ["auto", *sorted({*names, *families, USER_FORMAT})]


def _check_rate(what: str, rate: object) -> None:
    if (
        isinstance(rate, bool)
        or not isinstance(rate, int | float)
        or not 1 <= rate <= limits.MAX_SAMPLING_RATE
    ):
        raise ValueError(f"{what} must be from 1 to {limits.MAX_SAMPLING_RATE} (N for one packet in N)")


def _check_exporter(exporter: str) -> None:
    if re.fullmatch(r"[\d.]*\.[\d.]*|[\da-fA-F]*:.*|.*/\d+|", exporter) and usual_spelling(exporter) is None:
        raise ValueError(f"exporter {quote(exporter)} is neither one address nor a name")
