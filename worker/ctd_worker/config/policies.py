"""Reads the `[policy.NAME]` tables of the config file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ctd_worker.config.options.declaration import Option
from ctd_worker.config.options.policy import DETECTOR_KEYS
from ctd_worker.config.options.respond import RESPOND_KEYS
from ctd_worker.config.respond import RespondSettings
from ctd_worker.config.spelling import as_key, nearest
from ctd_worker.detect.settings import CustomerPolicy
from ctd_worker.errors import UserError

_KEYS = [option.key for option in (*DETECTOR_KEYS, *RESPOND_KEYS)]


@dataclass(frozen=True, slots=True)
class PolicyTables:
    detector: tuple[CustomerPolicy, ...]
    respond: dict[str, RespondSettings]


def read_policies(tables: Mapping[str, Any], path: str, general: RespondSettings) -> PolicyTables:
    """`tables` is what the file has under `policy`. Raises UserError."""
    detector: list[CustomerPolicy] = []
    respond: dict[str, RespondSettings] = {}
    for name, table in tables.items():
        where = f"[policy.{name}] in {path}"
        if not isinstance(table, dict) or not name or name != name.strip():
            raise UserError(f"policy.{name} in {path} must be a table, headed such as [policy.gold]")
        if any(name.casefold() == other.casefold() for other in respond):
            raise UserError(f"{where} is there twice: letter case does not tell policies apart")
        given = _by_key(table, where)
        detector.append(CustomerPolicy(name, **_parsed(DETECTOR_KEYS, given, where)))
        try:
            respond[name] = replace(general, **_parsed(RESPOND_KEYS, given, where))
        except ValueError as error:
            raise UserError(f"{where}: {error}") from None
    return PolicyTables(tuple(sorted(detector, key=lambda policy: policy.name)), respond)


def _by_key(table: Mapping[str, Any], where: str) -> dict[str, Any]:
    given = {}
    for written, value in table.items():
        if (key := as_key(written)) not in _KEYS:
            near = nearest(key, _KEYS, 0.7)
            hint = f"a policy takes {', '.join(_KEYS)}, and general settings belong above the first table"
            raise UserError(f"unknown key {written} of {where}; {f'did you mean {near}?' if near else hint}")
        if key in given:
            raise UserError(f"{key} is set twice in {where}")
        given[key] = value
    return given


def _parsed(options: Iterable[Option], given: Mapping[str, Any], where: str) -> dict[str, Any]:
    """By field."""
    fields = {}
    for option in (option for option in options if option.key in given):
        try:
            fields[option.field or option.key] = option.kind.parse(given[option.key])
        except ValueError as error:
            shown = "" if option.kind.secret else f", not {given[option.key]!r}"
            raise UserError(f"{option.key} of {where}: {error}{shown}") from None
    return fields
