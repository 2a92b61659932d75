"""How input is to be read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from ctd_worker.flows import limits
from ctd_worker.flows.addresses import format_addresses, read_addresses
from ctd_worker.flows.formats.declaration import USER_FORMAT, Format, known_formats, suggest
from ctd_worker.flows.readers.cells import ABSENT
from ctd_worker.flows.rejects import quote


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
        _ = self.zone, self._rates

    @cached_property
    def all_formats(self) -> tuple[Format, ...]:
        """Without the exporter unless a setting needs it: every field costs time in every record."""
        formats = known_formats(self.mapping)
        if self.exporter_rates or self.exclude_exporters:
            return formats
        return tuple(replace(each, roles={**each.roles, "exporter": ()}) for each in formats)

    @cached_property
    def formats(self) -> tuple[Format, ...]:
        """Those that `format` admits, in order of precedence."""
        return tuple(declared for declared in self.all_formats if declared.answers_to(self.format))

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
        return self._rates.get(_canonical(exporter), ABSENT)

    @cached_property
    def _rates(self) -> dict[str, float]:
        rates = {**self.exporter_rates, **dict.fromkeys(self.exclude_exporters, 0)}
        for exporter in rates:
            if (
                re.fullmatch(r"[\d.]*\.[\d.]*|[\da-fA-F]*:.*|.*/\d+|", exporter)
                and _address(exporter) is None
            ):
                raise ValueError(f"exporter {quote(exporter)} is neither one address nor a name")
        return {_canonical(exporter): float(rate) for exporter, rate in rates.items()}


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


def _address(text: str) -> str | None:
    addresses, unreadable = read_addresses([text])
    return None if unreadable[0] else format_addresses(addresses)[0]


def _canonical(exporter: str) -> str:
    return _address(exporter) or exporter.strip().lower()
